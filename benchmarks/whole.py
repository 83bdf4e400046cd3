"""Whole programs beside SciPy's SLSQP: `python -m benchmarks.whole [programs] [--compile all]`.

Each side has a new process and one core. Its time is the CPU time of that process up to the last
answer, imports and compilation included. SLSQP gets exact, jit-compiled derivatives. Ours runs
with no cache on disk, and again with one that an earlier run has filled.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any

from benchmarks.workers import keep_to_cores

if TYPE_CHECKING:  # importing it starts JAX, which must come after the choice of a core
    from .programs import Program

Answer = tuple[Any, tuple, bool]  # x, the `args`, and the claim of success


def with_alfamily(program: "Program", compile: str) -> list[Answer]:
    import numpy as np

    import alfamily as al

    options = {"ineq": program.ineq, "eq": program.eq, "bounds": program.bounds, "compile": compile}
    if program.is_sweep:
        stacked = tuple(map(np.stack, zip(*program.cases, strict=True)))
        found = al.sweep(program.f, program.x0, args=stacked, **options)
        return list(zip(np.asarray(found.x), program.cases, np.asarray(found.success), strict=True))
    answers, last = [], None
    for args in program.cases:
        if program.starts is not None:
            last = al.multistart(program.f, program.starts, args=args, **options).best
        else:
            args = program.follow(*answers[-1][:2]) if program.follow and answers else args
            last = al.minimize(program.f, program.x0, args=args, warm_start=last, **options)
        answers.append((np.asarray(last.x), args, bool(last.success)))
    return answers


def with_scipy(program: "Program") -> list[Answer]:
    import jax
    import numpy as np
    from scipy.optimize import Bounds, minimize

    def on_host(function: Callable) -> Callable:
        compiled = jax.jit(function)
        return lambda *given: jax.tree.map(lambda a: np.asarray(a, float), compiled(*given))

    def constraint(kind: str, sign: int, function: Callable) -> dict:
        def rows(*given: Any) -> Any:
            return sign * function(*given).ravel()

        return {"type": kind, "fun": on_host(rows), "jac": on_host(program.slsqp_mode(rows))}

    objective = on_host(jax.value_and_grad(lambda *given: program.slsqp_scale * program.f(*given)))
    kinds = [("ineq", -1, program.ineq), ("eq", 1, program.eq)]
    constraints = [constraint(*kind) for kind in kinds if kind[2]]
    answers, x0 = [], program.x0
    for args in program.cases:
        if program.follow and answers:
            x0, args = answers[-1][0], program.follow(*answers[-1][:2])
        options = {
            "bounds": Bounds(*program.bounds),
            "constraints": [each | {"args": args} for each in constraints],
            "tol": program.slsqp_tol,
            "options": {"maxiter": 400},
        }
        starts = [x0] if program.starts is None else program.starts
        results = [minimize(objective, x, args, "SLSQP", True, **options) for x in starts]
        best = min(results, key=lambda result: (not result.success, result.fun))
        answers.append((best.x, args, best.success))
    return answers


def work(name: str, side: str) -> dict:
    keep_to_cores()
    import jax
    import numpy as np

    from .programs import PROGRAMS

    program = PROGRAMS[name]()
    answers = with_scipy(program) if side == "scipy" else with_alfamily(program, side)
    row = {"seconds": time.process_time(), "close": program.close}
    row["mib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    f, g, h = (jax.jit(each or (lambda *_: 0.0)) for each in (program.f, program.ineq, program.eq))

    def objective_if_solved(x: Any, args: tuple, claimed: bool) -> float | None:
        lower, upper = program.bounds
        violation = np.max(np.r_[g(x, *args), abs(h(x, *args)), lower - x, x - upper])
        is_feasible = violation <= (1e-6 if jax.config.jax_enable_x64 else 2e-4)
        return float(f(x, *args)) if claimed and is_feasible else None

    return row | {"values": [objective_if_solved(*answer) for answer in answers]}


def in_new_process(name: str, side: str, cache: str = "") -> dict:
    command = [sys.executable, "-m", "benchmarks.whole", name, f"--worker={side}"]
    output = subprocess.check_output(
        command, env=os.environ | {"ALFAMILY_CACHE_DIR": cache}, text=True
    )
    return json.loads(output.splitlines()[-1])


def is_right(own: dict, peer: dict) -> bool:
    """As many cases solved as by SLSQP, to an objective as low."""
    solved, theirs = (sum(value is not None for value in row["values"]) for row in (own, peer))
    both = [pair for pair in zip(own["values"], peer["values"], strict=True) if None not in pair]
    excess = sum(a - b for a, b in both) / (sum(abs(b) for _, b in both) or 1)
    return solved >= max(theirs, 1) and excess <= own["close"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*")
    parser.add_argument("--compile", default="auto")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        return print(json.dumps(work(given.programs[0], given.worker)))
    import alfamily  # noqa: F401  so that no side pays for writing its bytecode

    from .programs import PROGRAMS

    ratios, with_a_cache = [], []
    for name in given.programs or PROGRAMS:
        own, peer = in_new_process(name, given.compile), in_new_process(name, "scipy")
        ratios.append(own["seconds"] / peer["seconds"])
        with tempfile.TemporaryDirectory() as cache:
            _, again = (in_new_process(name, given.compile, cache) for _ in range(2))
        with_a_cache.append(again["seconds"] / peer["seconds"])
        print(
            f"{name:12} {'right' if is_right(own, peer) and is_right(again, peer) else 'WRONG'}  "
            f"{own['seconds']:5.1f} s / {peer['seconds']:5.1f} s = {ratios[-1]:4.2f}  "
            f"with the cache {again['seconds']:5.1f} s = {with_a_cache[-1]:4.2f}  "
            f"{own['mib']} MiB / {peer['mib']} MiB",
            flush=True,
        )
    print(f"Over SciPy's time: {geometric_mean(ratios):.2f}, and at worst {max(ratios):.2f}")
    print(f"With the cache: {geometric_mean(with_a_cache):.2f}")


if __name__ == "__main__":
    main()
