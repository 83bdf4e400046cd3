"""Workloads that check XLA's form on a GPU, against the CPU's own code."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import alfamily as al

from .gpu_workloads import Run, Workload, outcome, uniform


def _compile() -> str:
    return "all" if jax.config.jax_platforms == "cpu" else "xla"


def _pendulum(stages: int) -> dict:
    """Hold it off centre with a bounded torque. A stage has an angle, a speed and a torque."""
    h, most = 5 / stages, jnp.array([jnp.inf, 1, 2])

    def defects(z: Any, now: Any) -> Any:
        before = jnp.vstack([now, z[:-1, :2]])
        rates = jnp.stack([before[:, 1], z[:, 2] - 2 * jnp.sin(before[:, 0])], axis=1)
        return (z[:, :2] - before) / h - rates

    def f(z: Any, _: Any) -> Any:
        return h * jnp.sum((z[:, 0] - 1) ** 2 + 0.1 * z[:, 2] ** 2)

    return dict(
        f=f, x0=jnp.zeros((stages, 3)), eq=defects, bounds=(-most, most), compile=_compile()
    )


def plans(count: int) -> Run:
    """Sparse control problems of 300 variables."""
    problem = _pendulum(100)
    return partial(outcome, partial(al.sweep, **problem, args=(uniform(-1, 1, count, 2) / 2,)))


def gradients(count: int) -> Run:
    """The derivatives of such plans' costs, of 90 variables each, in their first states."""
    problem, states = _pendulum(30), uniform(-1, 1, count, 2) / 2

    def cost(states: Any) -> tuple[Any, Any]:
        found = al.sweep(**problem, args=(states,))
        return found.fun.sum(), found.success

    return partial(jax.jit(jax.grad(cost, has_aux=True)), states)


def membrane(_: int) -> Run:
    """A least surface of given volume over a bump, on a grid of 2,500 points."""
    bump = 0.3 - 4 * np.add.outer(*[np.linspace(-0.5, 0.5, 50) ** 2] * 2)

    def area(u: Any) -> Any:
        u = 51 * jnp.pad(u, 1)
        return jnp.mean(jnp.sqrt(1 + jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u)[1:] ** 2))

    problem = dict(eq=lambda u: jnp.mean(u) - 0.2, bounds=(bump, None), compile=_compile())
    return partial(outcome, al.Solver(area, jnp.zeros((50, 50)), **problem).solve)


def regression(linear_algebra: str, _: int) -> Run:
    """A logistic one in a ball, of 500 variables on 5,000 cases. It needs exact products."""
    cases = uniform(-1, 1, 5000, 500)
    labels = jnp.sign(cases[:, :50].sum(axis=1))
    solver = al.Solver(
        lambda w: jnp.mean(jax.nn.softplus(-labels * (cases @ w))),
        jnp.zeros(500),
        ineq=lambda w: w @ w - 4,
        linear_algebra=linear_algebra,
        compile=_compile(),
    )
    return partial(outcome, solver.solve)


WORKLOADS = {
    "xla_plans": Workload(plans, 256),
    "xla_gradients": Workload(gradients, 64),
    "membrane": Workload(membrane, 1),
    "regression": Workload(partial(regression, "dense"), 1),
    "matrix_free": Workload(partial(regression, "matrix_free"), 1),
}
