"""Tell quickly whether anything has changed in the places that a snapshot has read."""

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..._compiler.jaxpr.signature import content

ABSENT = object()


class Watch:
    """Each method reads a place, and keeps it in view. The check runs no Python for each place."""

    def __init__(self) -> None:
        self._reads: list[Callable[[], Any]] = []
        self._values: list = []
        self._collections: list[Collection] = []
        self._lengths: list[int] = []
        self._members: list = []
        self._arrays: list[tuple[np.ndarray, Hashable]] = []

    def attribute(self, thing: Any, name: str) -> Any:
        return self._read(partial(getattr, thing, name, ABSENT))

    def entry(self, mapping: dict, key: str) -> Any:
        return self._read(partial(mapping.get, key, ABSENT))

    def contents(self, cell: Any) -> Any:
        """Of a variable that a function encloses. It raises `ValueError` if there are none."""
        return self._read(partial(getattr, cell, "cell_contents"))

    def members(self, collection: Collection) -> list:
        found = list(collection)
        self._collections.append(collection)
        self._lengths.append(len(found))
        self._members += found
        return found

    def items(self, mapping: Mapping) -> list[tuple]:
        return list(zip(self.members(mapping), self.members(mapping.values()), strict=True))

    def numbers(self, array: Any) -> Hashable:
        self._arrays.append((array, found := content(array)))
        return found

    def sees_no_change(self) -> bool:
        try:
            return (
                all(map(operator.is_, map(operator.call, self._reads), self._values))
                and list(map(len, self._collections)) == self._lengths
                and all(map(operator.is_, chain.from_iterable(self._collections), self._members))
                and all(content(array) == then for array, then in self._arrays)
            )
        except (ValueError, RuntimeError):  # a variable was deleted, or another thread is writing
            return False

    def _read(self, read: Callable[[], Any]) -> Any:
        self._values.append(value := read())
        self._reads.append(read)
        return value
