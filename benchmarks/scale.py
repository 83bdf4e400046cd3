"""Time and memory as the number of starts grows to a million, and how soon Ctrl-C is obeyed."""

import os
import resource
import signal
import threading
import time

import jax

import alfamily as al

from .workloads import WORKLOADS


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = WORKLOADS["hs71"].problem()

    def solve(count: int) -> float:
        runs = al.multistart(
            problem.f, WORKLOADS["hs71"].starts(count), **problem.options(), compile="all"
        )
        return runs.solutions.success.mean()

    solve(1000)
    for count in (10**4, 10**5, 10**6):
        began = time.perf_counter()
        solved = solve(count)
        seconds, peak = (
            time.perf_counter() - began,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
        )
        print(f"{count:>9,} starts: {seconds:.2f} s, solved {solved:.6f}, peak memory {peak} MiB")

    began = time.perf_counter()
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        solve(4 * 10**6)
    except KeyboardInterrupt:
        print(f"Ctrl-C was obeyed after {time.perf_counter() - began - 1:.2f} s")


if __name__ == "__main__":
    main()
