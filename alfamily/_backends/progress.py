"""A progress bar for a long batch."""

import sys
import time

BAR_LENGTH = 30


class ProgressBar:
    def __init__(self, total: int, shown: bool) -> None:
        self.total, self.shown, self.done, self.began = total, shown, 0, time.perf_counter()
        self.advance(0)

    def advance(self, count: int) -> None:
        self.done += count
        if not self.shown:
            return
        filled = BAR_LENGTH * self.done // self.total
        bar = "#" * filled + "-" * (BAR_LENGTH - filled)
        seconds = time.perf_counter() - self.began
        end = "\n" if self.done == self.total else ""
        print(
            f"\r[{bar}] {self.done:,}/{self.total:,} solves, {seconds:.0f} s",
            end=end,
            file=sys.stderr,
            flush=True,
        )
