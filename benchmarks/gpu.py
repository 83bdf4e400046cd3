"""Time a GPU beside the CPU and the peers, and check its answers: `python -m benchmarks.gpu`.

Each side of each workload has a process of its own. A figure is the wall time for each solved
problem, from data that are on the device to answers that are there. With no GPU the device is the
CPU too, and `--shrink 256` makes a quick run. The exit status is 1 if a workload's answers are not
those of the CPU in float64.
"""

import argparse
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from . import gpu_workloads, xla_workloads

WORKLOADS = gpu_workloads.WORKLOADS | xla_workloads.WORKLOADS
# How far an answer may be from the CPU's, beside the largest. A row may be off by 1e-4 or 1e-8.
AGREEMENT = {"float32": 1e-2, "float64": 1e-5}
LEAST_SOLVED = 0.999


class Measured(NamedTuple):
    first: float
    best: float
    answers: np.ndarray
    is_solved: np.ndarray
    device: str

    @property
    def each(self) -> float:
        return self.best / max(1, np.count_nonzero(self.is_solved))


def measure(name: str, side: str, shrink: int) -> Measured:
    def timed() -> tuple[float, tuple]:
        began = time.perf_counter()
        found = jax.block_until_ready(run())
        return time.perf_counter() - began, found

    workload = WORKLOADS[name]
    run = (workload.peer if side == "peer" else workload.make)(max(1, workload.count // shrink))
    first, (best, found) = timed()[0], timed()
    best = min([best, *(timed()[0] for _ in range(min(8, int(2 / best))))])
    return Measured(first, best, *map(np.asarray, found), jax.devices()[0].device_kind)


@functools.cache
def in_a_process(name: str, side: str, dtype: str, shrink: int) -> Measured:
    settings = {"JAX_ENABLE_X64": str(dtype == "float64"), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    settings |= {"JAX_PLATFORMS": "cpu"} if side == "cpu" else {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "row"
        command = [sys.executable, "-m", "benchmarks.gpu", name, f"--shrink={shrink}"]
        subprocess.run([*command, "--worker", side, path], env=os.environ | settings, check=True)
        return Measured(*pickle.loads(path.read_bytes()))


def error(name: str, answers: np.ndarray, expected: np.ndarray) -> float:
    """Among many minima, it is the gap between the two medians' ranges of four standard errors."""
    if not WORKLOADS[name].has_many_minima:
        return np.max(np.abs(answers - expected)) / np.max(np.abs(expected))
    ranks = np.clip(0.5 + np.array([-2, 2]) / answers.size**0.5, 0, 1)
    (low, high), (other_low, other_high) = (np.quantile(a, ranks) for a in (answers, expected))
    return max(0, low - other_high, other_low - high) / abs(np.median(expected))


def compare(name: str, dtype: str, shrink: int) -> bool:
    own, reference = (
        in_a_process(name, *side, shrink) for side in [("device", dtype), ("cpu", "float64")]
    )
    off = error(name, own.answers, reference.answers)
    is_right = own.is_solved.mean() >= LEAST_SOLVED and off <= AGREEMENT[dtype]
    sides = ["cpu", *["peer"] * (WORKLOADS[name].peer is not None)]
    speeds = (
        f"{in_a_process(name, side, dtype, shrink).each / own.each:.3g} times the {side}'s"
        for side in sides
    )
    print(
        f"{name} in {dtype} {'agrees' if is_right else 'DIFFERS'} on {own.device}: "
        f"{1e6 * own.each:.4g} us, at {' and '.join(speeds)} speed; first call {own.first:.1f} s, "
        f"solved {own.is_solved.mean():.2%}, off by {off:.0e}",
        flush=True,
    )
    return is_right


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--dtypes", nargs="+", default=list(AGREEMENT), choices=list(AGREEMENT))
    parser.add_argument("--shrink", type=int, default=1, help="divide each batch's size by this")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        found = measure(given.names[0], given.worker[0], given.shrink)
        Path(given.worker[1]).write_bytes(pickle.dumps(tuple(found)))
    else:
        cases = [(name, dtype) for name in given.names for dtype in given.dtypes]
        sys.exit(not all([compare(*case, given.shrink) for case in cases]))
