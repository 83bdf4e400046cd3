"""Reliability and speed on CUTEst: `python -m benchmarks.cutest small PrimalDual ipopt`."""

import argparse
import functools
import os
import time
import warnings
from collections.abc import Callable
from statistics import geometric_mean, median

import jax
import numpy as np

import alfamily as al

from . import cutest_problems, workers
from .ipopt import Ipopt
from .problem import Judge, Problem


def prepare(
    solver: str, problem: Problem, dtype: type, compile: str
) -> Callable[[Problem], tuple[np.ndarray, bool, int | None]]:
    """The function gives a point, whether it is claimed, and our count of evaluations."""
    if solver == "ipopt":
        ipopt = Ipopt(problem)
        return lambda problem: (*ipopt.solve(problem)[::2], None)
    options = {"method": getattr(al, solver)(), "compile": compile}

    @functools.cache
    def kept() -> al.Solver:
        return al.Solver(problem.f, problem.x0.astype(dtype), **problem.options(), **options)

    def solve(case: Problem) -> tuple[np.ndarray, bool, int]:
        if compile == "all" and case is problem:
            found = kept().solve()
        else:
            found = al.minimize(case.f, case.x0.astype(dtype), **case.options(), **options)
        return np.asarray(found.x), bool(found.success), int(found.stats.function_evaluations)

    return solve


def attempt(name: str, given: argparse.Namespace) -> dict:
    original, best = cutest_problems.load(name), cutest_problems.best_known(name)
    cases = cutest_problems.variations(name, original) if given.varied else {"given": original}
    first_case = next(iter(cases.values()))
    judge, row = Judge(first_case), {}
    for solver in given.solvers:
        began = time.perf_counter()
        solve = prepare(
            solver, first_case, np.float32 if given.float32 else np.float64, given.compile
        )
        for label, problem in cases.items():
            with jax.enable_x64(not given.float32):
                x, claimed, evaluations = solve(problem)
            entry = {"claimed": claimed, "first": time.perf_counter() - began}
            entry["evaluations"] = evaluations
            if len(given.solvers) > 1 and not given.varied:
                began = time.perf_counter()
                solve(problem)
                entry["second"] = time.perf_counter() - began
            own_best = (
                best * float(problem.args[0][1]) if best is not None and problem.args else best
            )
            entry["solved"] = bool(judge.is_solved(problem, x, own_best, given.float32))
            row[f"{solver}, {label}"] = entry
    return row


def summarise(rows: list[dict]) -> None:
    labels = [key for key in max(rows, key=len) if key not in ("name", "error")]
    for label in labels:
        own = {row["name"]: row[label] for row in rows if label in row}
        false = [name for name, entry in own.items() if entry["claimed"] and not entry["solved"]]
        solved = [entry for entry in own.values() if entry["solved"]]
        print(
            f"{label}: solved {len(solved)} of {len(rows)}, "
            f"{sum(entry['claimed'] for entry in solved)} claimed; false successes: {false}"
        )
    ours, peer = "PrimalDual, given", "ipopt, given"
    both = [row for row in rows if all(row.get(k, {}).get("solved") for k in (ours, peer))]
    if both and "second" in both[0][ours]:
        speed = geometric_mean(row[peer]["second"] / row[ours]["second"] for row in both)
        first = median(row[ours]["first"] / row[peer]["first"] for row in both)
        print(
            f"A second call is {speed:.1f} times as fast as IPOPT's; "
            f"the first takes {first:.1f} times as long."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", help="small, bounded, or names with commas")
    parser.add_argument("solvers", nargs="+", help="ipopt, or the name of a method")
    parser.add_argument(
        "--varied", action="store_true", help="from moved starts, and in other units"
    )
    parser.add_argument("--float32", action="store_true", help="solve in float32, judge in float64")
    parser.add_argument("--compile", default="auto")
    parser.add_argument("--every", type=int, default=1, help="take only every nth problem")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--seconds", type=float, default=60, help="for one problem and one solver")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore")
        return workers.serve(lambda name: attempt(name, given))
    label = "-".join(
        [
            *given.solvers,
            *["varied"] * given.varied,
            *["float32"] * given.float32,
            given.compile,
            given.problems,
        ]
    )
    names = cutest_problems.names_in(given.problems)[:: given.every]
    summarise(
        workers.run_all(
            names, label, given.jobs, given.seconds * len(given.solvers), cases_per_process=25
        )
    )


if __name__ == "__main__":
    main()
