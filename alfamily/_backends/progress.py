"""A progress bar for a long batch or a search."""

import sys
import time

BAR_LENGTH = 30


class ProgressBar:
    def __init__(self, is_shown: bool, pause: float = 0) -> None:
        """`pause` is the least number of seconds from one line to the next."""
        self._is_shown, self._began, self._width = is_shown, time.perf_counter(), 0
        self._pause, self._next = pause, 0.0

    def show(self, fraction: float, text: str, is_last: bool = False) -> None:
        seconds = time.perf_counter() - self._began
        if not (self._is_shown and (is_last or seconds >= self._next)):
            return
        bar = ("#" * int(BAR_LENGTH * min(fraction, 1))).ljust(BAR_LENGTH, "-")
        line = f"[{bar}] {text}, {seconds:.0f} s".ljust(self._width)
        print(f"\r{line}", end="\n" if is_last else "", file=sys.stderr, flush=True)
        self._width, self._next = len(line), seconds + self._pause
