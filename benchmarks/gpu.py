"""Check an accelerator's answers against the CPU's, and time both: `python -m benchmarks.gpu`.

Each side of each workload has a process of its own. The CPU runs `compile="all"` in float64. JAX's
default device runs `compile="xla"`, in float32 and in float64. With no accelerator that is the CPU
too, as each line says. The exit status is 1 if any answer differs.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import alfamily as al

# How far an answer may be from the CPU's, beside the largest. A row may be off by 1e-4 or 1e-8.
AGREEMENT = {"float32": 1e-2, "float64": 1e-5}
LEAST_SOLVED = 0.99
Run = Callable[[], tuple[Any, Any]]
"""It gives the answers to compare, and whether each solve succeeded."""


def _run(solve: Callable[[], al.Solution]) -> tuple[Any, Any]:
    found = solve()
    return found.fun, found.success


def _uniform(*shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).uniform(-1, 1, shape))


def balls(compile: str, method: Any = None) -> Run:
    """20,000 projections on to the part of a ball that is in a box, in 4 variables."""
    problem = dict(ineq=lambda x, _: x @ x - 1, bounds=(-0.5, 1), args=(3 * _uniform(20_000, 4),))
    f, options = lambda x, a: jnp.sum((x - a) ** 2), dict(method=method, compile=compile)
    return partial(_run, partial(al.sweep, f, jnp.zeros(4), **problem, **options))


def _pendulum(stages: int, compile: str) -> dict:
    """Hold it off centre with a bounded torque. A stage has an angle, a speed and a torque."""
    h, most = 5 / stages, jnp.array([jnp.inf, 1, 2])

    def defects(z: Any, now: Any) -> Any:
        before = jnp.vstack([now, z[:-1, :2]])
        rates = jnp.stack([before[:, 1], z[:, 2] - 2 * jnp.sin(before[:, 0])], axis=1)
        return (z[:, :2] - before) / h - rates

    def f(z: Any, _: Any) -> Any:
        return h * jnp.sum((z[:, 0] - 1) ** 2 + 0.1 * z[:, 2] ** 2)

    return dict(f=f, x0=jnp.zeros((stages, 3)), eq=defects, bounds=(-most, most), compile=compile)


def plans(compile: str) -> Run:
    """256 sparse control problems of 300 variables."""
    problem = _pendulum(100, compile)
    return partial(_run, partial(al.sweep, **problem, args=(_uniform(256, 2) / 2,)))


def gradients(compile: str) -> Run:
    """The derivatives of 64 such plans' costs, of 90 variables each, in their first states."""
    problem, states = _pendulum(30, compile), _uniform(64, 2) / 2

    def cost(states: Any) -> tuple[Any, Any]:
        found = al.sweep(**problem, args=(states,))
        return found.fun.sum(), found.success

    return partial(jax.jit(jax.grad(cost, has_aux=True)), states)


def membrane(compile: str) -> Run:
    """A least surface of given volume over a bump, on a grid of 2,500 points."""
    bump = 0.3 - 4 * np.add.outer(*[np.linspace(-0.5, 0.5, 50) ** 2] * 2)

    def area(u: Any) -> Any:
        u = 51 * jnp.pad(u, 1)
        return jnp.mean(jnp.sqrt(1 + jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u)[1:] ** 2))

    problem = dict(eq=lambda u: jnp.mean(u) - 0.2, bounds=(bump, None), compile=compile)
    return partial(_run, al.Solver(area, jnp.zeros((50, 50)), **problem).solve)


def regression(compile: str, linear_algebra: str = "dense") -> Run:
    """A logistic one in a ball, of 500 variables on 5,000 cases. It needs exact products."""
    cases = _uniform(5000, 500)
    labels = jnp.sign(cases[:, :50].sum(axis=1))
    solver = al.Solver(
        lambda w: jnp.mean(jax.nn.softplus(-labels * (cases @ w))),
        jnp.zeros(500),
        ineq=lambda w: w @ w - 4,
        linear_algebra=linear_algebra,
        compile=compile,
    )
    return partial(_run, solver.solve)


WORKLOADS: dict[str, Callable[[str], Run]] = {
    "balls": balls,
    "balls_phr": partial(balls, method=al.PHR()),
    "plans": plans,
    "gradients": gradients,
    "membrane": membrane,
    "regression": regression,
    "matrix_free": partial(regression, linear_algebra="matrix_free"),
}


def measure(name: str, compile: str) -> dict:
    def timed() -> tuple[float, Any]:
        began = time.perf_counter()
        found = jax.device_get(run())
        return time.perf_counter() - began, found

    run = WORKLOADS[name](compile)
    first, (answers, solved) = timed()
    best = min(timed()[0] for _ in range(2))
    device = jax.devices()[0].device_kind
    return dict(first=first, best=best, answers=answers, solved=np.mean(solved), device=device)


def in_a_process(name: str, compile: str, dtype: str, **environment: str) -> dict:
    environment["JAX_ENABLE_X64"] = str(dtype == "float64")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "row"
        command = [sys.executable, "-m", "benchmarks.gpu", name, "--worker", compile, path]
        subprocess.run(command, env=os.environ | environment, check=True)
        return pickle.loads(path.read_bytes())


def compare(name: str, dtypes: list[str]) -> bool:
    cpu, verdicts = in_a_process(name, "all", "float64", JAX_PLATFORMS="cpu"), []
    print(f"{name}: the CPU's own code takes {1e3 * cpu['best']:.0f} ms", flush=True)
    for dtype in dtypes:
        own = in_a_process(name, "xla", dtype)
        error = np.max(np.abs(own["answers"] - cpu["answers"])) / np.max(np.abs(cpu["answers"]))
        is_solved = min(own["solved"], cpu["solved"]) >= LEAST_SOLVED
        verdicts.append(is_solved and error <= AGREEMENT[dtype])
        print(
            f"  {'agrees' if verdicts[-1] else 'DIFFERS'} on {own['device']} in {dtype}: "
            f"{1e3 * own['best']:.0f} ms, {cpu['best'] / own['best']:.2f} times that speed, "
            f"first call {own['first']:.0f} s, solved {own['solved']:.1%}, off by {error:.0e}",
            flush=True,
        )
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--dtypes", nargs="+", default=list(AGREEMENT), choices=list(AGREEMENT))
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        Path(given.worker[1]).write_bytes(pickle.dumps(measure(given.names[0], given.worker[0])))
    else:
        sys.exit(not all([compare(name, given.dtypes) for name in given.names]))
