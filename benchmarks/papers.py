"""Each paper's experiment that can be rerun, with our iteration counts beside the paper's."""

from typing import Any

import jax

import alfamily as al

from .published import EXAMPLE_31, EXAMPLE_32, SCHITTKOWSKI, SEMI_INFINITE, Published

# The last iteration that Tables 1 and 2 of doi:10.1155/2012/181629 show.
PHI_ITERATIONS = {"linear": (6, 9), "exponential": (5, 9), "quadratic": (5, 7), "cubic": (5, 7)}


def report(
    label: str, problem: Published, start: Any, method: Any, tol: float, theirs: Any
) -> None:
    found = al.minimize(problem.f, start, **problem.constraints, method=method, tol=tol)
    print(
        f"{label:<22} {problem.name:<12} from {start!s:<26} "
        f"{int(found.stats.steps):>3} iterations (paper: {theirs}), "
        f"{int(found.stats.function_evaluations):>5} evaluations, "
        f"f off by {abs(found.fun - problem.fun):.0e}, "
        f"{al.Status(int(found.status)).name}"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for phi, counts in PHI_ITERATIONS.items():
        for problem, limit, theirs in zip(
            (EXAMPLE_31, EXAMPLE_32), (1000.0, 100.0), counts, strict=True
        ):
            method = al.GeneralizedQuadratic(phi, limit, penalty=1.0, multiplier=1.0)
            report(f"φ {phi}", problem, problem.starts[0], method, 1e-4, theirs)
    for problem in SCHITTKOWSKI:
        for start, theirs in zip(problem.starts, problem.iterations, strict=True):
            report("PatternSearchNCP", problem, start, al.PatternSearchNCP(), 1e-5, theirs)
    for smoothing in ("hyperbolic", "softplus", "exponential"):
        for problem in SEMI_INFINITE[:3]:
            report(
                f"smoothing {smoothing}",
                problem,
                problem.starts[0],
                al.SmoothedSIP(smoothing),
                1e-6,
                "lost",
            )


if __name__ == "__main__":
    main()
