"""Share the chunks of a batch in XLA among the CPU's cores."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any

import jax

from .clock import Clock, Pace

SECONDS_PER_CHUNK = 0.3  # so that the threads end together, and a progress bar moves
# JAX's context managers, such as `default_device`. What they set belongs to one thread.
_SETTINGS: list[Any] = [
    each for each in vars(jax).values() if isinstance(each, type(jax.default_device))
]


def on_threads(
    solve: Callable[[int, int], None], starts: range, pace: Pace, workers: int, clock: Clock
) -> None:
    """Call `solve(start, end)` until all is covered. XLA gives a small kernel only one core."""
    lock, handed_out = threading.Lock(), starts.start
    fair_share = max(-(-len(starts) // workers), pace.within(0))
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def work() -> None:
        nonlocal handed_out
        while not clock.is_abandoned:
            with lock:
                size = min(pace.within(SECONDS_PER_CHUNK), fair_share)
                start, handed_out = handed_out, min(handed_out + size, starts.stop)
                end = handed_out
            if start == end:
                return
            began = time.perf_counter()
            with ExitStack() as stack:
                for setting, value in settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                solve(start, end)
            pace.observe(end - start, time.perf_counter() - began)

    def reporting() -> None:
        try:
            ended.put(work())
        except BaseException as error:
            ended.put(error)

    # An executor would refuse work once the main thread has ended, though others go on.
    ended: SimpleQueue[BaseException | None] = SimpleQueue()
    try:
        for _ in range(workers):
            threading.Thread(target=reporting).start()
        while workers:
            with suppress(Empty):  # a wait with no timeout would not see Ctrl-C on every platform
                if (error := ended.get(timeout=0.1)) is not None:
                    raise error
                workers -= 1
    except BaseException:
        clock.is_abandoned = True
        raise
