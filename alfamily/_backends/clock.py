"""Time limits. Without one, the clock decides only when a kernel comes back to Python."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

SECONDS_PER_SLICE = 0.5
MOST_TURNS = 2**30
TO_THE_END = np.array([MOST_TURNS, 0, 0], np.int32)  # a `Slice` that is a whole solve
GROWTH = 8  # the factor by which a share of work may exceed the largest that has been timed


class Clock:
    def __init__(self, limit: float | None) -> None:
        self.limit = limit
        self._end = math.inf if limit is None else time.monotonic() + limit
        self.is_abandoned = False
        """Whether nobody waits for the answer any more, as after Ctrl-C."""

    def remaining(self) -> float:
        return self._end - time.monotonic()

    def is_up(self) -> bool:
        return self.remaining() <= 0


class Pace:
    """How much work fits in a given time, from what has been timed."""

    def __init__(self, least: int, most: int) -> None:
        self._least, self._most, self._trusted, self._rate = least, most, least, 0.0

    def within(self, seconds: float) -> int:
        return max(self._least, int(min(self._rate * seconds, self._trusted)))

    def observe(self, count: int, seconds: float) -> None:
        self._rate = count / max(seconds, 1e-6)
        self._trusted = min(max(self._trusted, GROWTH * count), self._most)


class Slice(NamedTuple):
    """What a kernel is told on one call. It crosses as one array."""

    turns: Array
    resumes: Array
    """Whether to go on from the state that it is given, and not from the start."""
    out_of_time: Array

    @staticmethod
    def read(array: Array) -> "Slice":
        return Slice(array[0], array[1] != 0, array[2] != 0)


Sliced = Callable[[Any, np.ndarray], tuple[Any, Any, Array]]
"""From a state and a `Slice`: the result so far, the new state, and `[turns taken, has ended]`."""


def call(kernel: Sliced, state: Any, given: np.ndarray) -> tuple[Any, Any, Array]:
    """An unfinished solve holds NaN and infinity by design, at which JAX's debugging would stop."""
    with jax.debug_nans(False), jax.debug_infs(False):
        return kernel(state, given)


def in_slices(kernel: Sliced, state: Any, resumes: bool, pace: Pace, clock: Clock) -> Any:
    """Call a kernel until it has ended, for half a second at a time."""
    while True:
        left, began = clock.remaining(), time.perf_counter()
        turns = pace.within(min(left, SECONDS_PER_SLICE) if left > 0 else SECONDS_PER_SLICE)
        given = np.array([turns, resumes, left <= 0], np.int32)
        result, state, progress = call(kernel, state, given)
        taken, has_ended = np.asarray(progress.block_until_ready()).tolist()
        pace.observe(taken, time.perf_counter() - began)
        if has_ended or clock.is_abandoned:
            return result
        resumes = True
