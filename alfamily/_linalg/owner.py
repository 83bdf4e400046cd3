"""A thread that owns objects which only their maker may use or free."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class Owner:
    """It lasts until every other thread has ended, which an executor's thread does not."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[tuple[Callable, Future] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._lock = threading.Lock()

    def run(self, task: Callable[[dict], Result]) -> Result:
        """Call `task` on the thread, with the dictionary that holds its objects."""
        with self._lock:
            if self._thread.ident is None:
                self._thread.start()
                atexit.register(self._close)
        self._tasks.put((task, result := Future()))
        return result.result()

    def _serve(self) -> None:
        owned: dict[Any, Any] = {}
        for task, result in iter(self._tasks.get, None):
            try:
                result.set_result(task(owned))
            except BaseException as error:
                result.set_exception(error)
        owned.clear()

    def _close(self) -> None:
        self._tasks.put(None)
        self._thread.join()
