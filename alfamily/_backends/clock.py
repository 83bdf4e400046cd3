"""Time limits. Without one, the clock decides only when a kernel comes back to Python."""

import math
import time

SECONDS_PER_SLICE = 0.5  # short enough for Ctrl-C, and long enough to make a call's cost nothing
GROWTH = 8  # the factor by which a share of work may exceed the largest that has been timed


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.limit, self._began = limit, time.monotonic()
        self.is_abandoned = False
        """Whether nobody waits for the answer any more, as after Ctrl-C."""

    def remaining(self) -> float:
        return math.inf if self.limit is None else self._began + self.limit - time.monotonic()

    def is_up(self) -> bool:
        return self.remaining() <= 0


class Pace:
    """How much work fits in a given time, from what has been timed."""

    def __init__(self, least: int, most: int) -> None:
        self._least, self._most, self._trusted, self._rate = least, most, least, 0.0

    def within(self, seconds: float) -> int:
        return max(self._least, int(min(self._rate * seconds, self._trusted)))

    def observe(self, count: int, seconds: float) -> None:
        if count:
            self._rate = count / (seconds + 1e-9)
        if GROWTH * count > self._trusted:
            self._trusted = min(GROWTH * count, self._most)
