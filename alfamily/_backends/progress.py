"""A progress bar for a long batch or a search."""

import sys
import time

BAR_LENGTH = 30
PAUSE = 0.1  # seconds from one line to the next, or a notebook's output would be flooded


class ProgressBar:
    def __init__(self, is_shown: bool) -> None:
        self._is_shown, self._began, self._width = is_shown, time.perf_counter(), 0
        self._next = 0.0

    def show(self, fraction: float, text: str, is_last: bool = False) -> None:
        seconds = time.perf_counter() - self._began
        if not (self._is_shown and (is_last or seconds >= self._next)):
            return
        bar = ("#" * int(BAR_LENGTH * min(fraction, 1))).ljust(BAR_LENGTH, "-")
        line = f"[{bar}] {text}, {seconds:.0f} s".ljust(self._width)
        print(f"\r{line}", end="\n" if is_last else "", file=sys.stderr, flush=True)
        self._width, self._next = len(line), seconds + PAUSE
