"""A cache that forgets what was used least recently."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, value: Value, weight: int = 1) -> int:
        """Give the weight of what was forgotten to make room."""
        forgotten = 0
        with self._lock:
            self._entries[key] = value, min(max(weight, 1), self._capacity)
            self._entries.move_to_end(key)
            while sum(weight for _, weight in self._entries.values()) > self._capacity:
                forgotten += self._entries.popitem(last=False)[1][1]
        return forgotten
