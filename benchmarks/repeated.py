"""The time of one more solve of a small problem, in each way that it can be called."""

import timeit

import jax
import numpy as np

import alfamily as al

from .workloads import WORKLOADS


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, start = WORKLOADS["hs71"].problem(), np.array([1.0, 5, 5, 1])
    given = problem.options()
    solver = al.Solver(problem.f, start, **given)
    ways = {
        "minimize, on the host": lambda x: (
            al.minimize(problem.f, x, **given, compile="functions").x
        ),
        "minimize, compiled": lambda x: al.minimize(problem.f, x, **given, compile="all").x,
        "Solver.solve": lambda x: solver.solve(x0=x).x,
        "the same under jax.jit": jax.jit(lambda x: solver.solve(x0=x).x),
    }
    for name, solve in ways.items():
        timer = timeit.Timer(lambda solve=solve: np.asarray(solve(start)))
        timer.timeit(1)
        calls, _ = timer.autorange()
        print(f"{name}: {1e3 * min(timer.repeat(5, calls)) / calls:.3f} ms")


if __name__ == "__main__":
    main()
