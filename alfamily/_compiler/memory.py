"""Manage the process's memory around tracing and compiling."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """A trace is many small objects that all stay. Collecting then takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Garbage:
    """Large objects in reference cycles. Python collects by numbers, and would let them pile up."""

    def __init__(self, most_weight: int) -> None:
        self._most_weight, self._weight = most_weight, 0

    def add(self, weight: int) -> None:
        self._weight += weight
        if self._weight >= self._most_weight:
            self._weight = 0
            gc.collect()


def release_memory() -> None:
    """Compiling, or a huge step, frees hundreds of megabytes, which glibc keeps until asked."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
