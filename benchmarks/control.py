"""Model-predictive control on one core, beside Fatrop and IPOPT: `python -m benchmarks.control`.

A figure is the mean over 50 ticks, each started from the last one's solution. The peers get
functions compiled from C, which needs `gcc`. `--sizes` runs one plant with longer and longer plans,
and `--plot FILE` draws that.
"""

import argparse
import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import alfamily as al
from benchmarks.workers import keep_to_cores

from .plants import PLANTS, Plant
from .plants_in_casadi import in_casadi, stepper

TICKS, NOISE = 50, 2e-3
STAGES = (1, 3, 6, 12, 25, 50, 100, 200, 400)
Tick = Callable[[np.ndarray, Any], tuple[np.ndarray, int, bool, Any]]
"""From the state and the last result: the first input, the steps, success, and the result."""


def own(plant: Plant) -> Tick:
    solver = al.Solver(**plant.in_jax())

    def tick(now: np.ndarray, last: Any) -> tuple:
        found = solver.solve(args=(now,), warm_start=last)
        return np.asarray(found.x["u"])[0], found.stats.steps, found.success, found

    return tick


def peer(plant: Plant, name: str) -> Tick:
    solver, given = in_casadi(plant, name)

    def tick(now: np.ndarray, last: Any) -> tuple:
        warm = {} if last is None else {f"{k}0": last[k] for k in ("x", "lam_x", "lam_g")}
        found, stats = solver(p=now, **given | warm), solver.stats()
        steps = stats[name]["iterations_count"] if name == "fatrop" else stats["iter_count"]
        first_input = found["x"].full().ravel()[now.size :][: plant.most_input.size]
        return first_input, steps, stats["success"], found

    return tick


def drive(plant: Plant, name: str) -> float:
    """Print one solver's figures, and return the seconds of a tick."""
    began, step = time.perf_counter(), stepper(plant)
    tick = own(plant) if name == "alfamily" else peer(plant, name)
    now, last, rows = plant.start, None, []
    for noise in NOISE * np.random.default_rng(0).normal(size=(TICKS + 1, now.size)):
        u, steps, is_solved, last = tick(now, last)
        rows.append((time.perf_counter() - began, steps, is_solved))
        now = np.clip(step(now, u).full().ravel() + noise, -plant.most_state, plant.most_state)
        began = time.perf_counter()
    seconds, steps, solved = np.mean(rows[1:], axis=0)
    print(
        f"{plant.size:5} variables, {name}: {1e3 * seconds:.3f} ms, {steps:.1f} steps, "
        f"solved {solved:.2f}, first call {rows[0][0]:.1f} s",
        flush=True,
    )
    return seconds


def plot(sizes: list[int], curves: dict[str, list[float]], path: str) -> None:
    from matplotlib import pyplot

    axes = pyplot.figure(figsize=(5, 3.2), layout="constrained").subplots()
    for name, seconds in curves.items():
        axes.loglog(sizes, 1e3 * np.array(seconds), "o-", label=name)
    axes.set(xlabel="variables", ylabel="ms for a tick")
    axes.legend()
    pyplot.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", default=["fatrop", "ipopt"])
    parser.add_argument("--sizes", action="store_true")
    parser.add_argument("--plot", type=os.path.abspath)
    given = parser.parse_args()
    keep_to_cores()
    jax.config.update("jax_enable_x64", True)
    plants = list(PLANTS.values())
    if given.sizes:
        # With a short plan the cart would run into its limit, and the problem become infeasible.
        free = replace(PLANTS["cartpole"], most_state=np.full(4, np.inf))
        plants = [replace(free, stages=stages) for stages in STAGES]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for CasADi's C files
        names = ["alfamily", *given.peers]
        rows = [[drive(plant, name) for name in names] for plant in plants]
    if given.plot:
        curves = dict(zip(names, np.transpose(rows), strict=True))
        plot([plant.size for plant in plants], curves, given.plot)


if __name__ == "__main__":
    main()
