"""Problems of tens to hundreds of variables stay in native code, with the right answers."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, name_of

MOVE, PUSH = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2])


def regulator(stages, seed=0):
    """A cart, with its states and forces shuffled into one vector; and the answer, by Riccati."""
    order = np.random.default_rng(seed).permutation(3 * stages + 2)

    def eq(z, now):
        states, forces = z[order[stages:]].reshape(-1, 2), z[order[:stages]]
        moved = jax.vmap(lambda x, u: MOVE.astype(z.dtype) @ x + PUSH.astype(z.dtype) * u)
        return states[0] - now, states[1:] - moved(states[:-1], forces)

    cost = np.eye(2)
    for _ in range(stages):
        gain = PUSH @ cost @ MOVE / (1 + PUSH @ cost @ PUSH)
        cost = np.eye(2) + MOVE.T @ cost @ (MOVE - np.outer(PUSH, gain))
    return dict(f=lambda z, _: z @ z, x0=np.zeros(order.size), eq=eq), cost


@pytest.mark.parametrize("stages", [30, 200])
def test_a_control_problem_in_any_order_needs_no_callback(stages, dtype):
    problem, cost = regulator(stages)
    solver = al.Solver(**problem, args=(now := np.array([2, -1], dtype),))
    found = solver.solve()
    assert found.success and "with loops, and sparse" in solver.describe()
    assert_allclose(found.fun, now @ cost @ now, rtol=30 * found.tol)


@pytest.mark.slow
def test_it_is_native_under_jit_vmap_and_grad():
    problem, cost = regulator(80)
    states = np.random.default_rng(0).normal(size=(11, 2))
    solve = jax.jit(jax.vmap(lambda now: al.minimize(**problem, args=(now,))))
    assert "callback" not in solve.lower(states).as_text()
    assert solve(states).stats.backend == "native"
    slope = jax.grad(lambda now: al.minimize(**problem, args=(now,)).fun)(states[0])
    assert_allclose(slope, 2 * cost @ states[0], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_batch_of_each_method_is_native(method):
    """Each pair of variables is projected on to the unit circle."""
    targets = np.random.default_rng(0).normal(size=(9, 45, 2))
    found = al.sweep(
        lambda x, target: jnp.sum((x - target) ** 2),
        np.ones((45, 2)),
        eq=lambda x, _: jnp.sum(x**2, axis=1) - 1,
        args=(targets,),
        method=method,
        tol=1e-6,
        compile="all",
    )
    assert found.success.all() and found.stats.backend == "native"
    lengths = np.linalg.norm(targets, axis=2, keepdims=True)
    assert_allclose(found.x, targets / lengths, atol=1e-3)


@pytest.mark.parametrize(("compile", "backend"), [("all", "native"), ("xla", "xla")])
def test_rows_that_would_fill_the_factor_are_eliminated_late(compile, backend, dtype):
    costs = np.random.default_rng(0).uniform(size=(24, 24)).astype(dtype)
    found = al.minimize(
        lambda x: jnp.sum(costs * x),
        np.ones_like(costs),
        eq=lambda x: (x.sum(0) - 1, x.sum(1) - 1),  # one of these is redundant
        bounds=(0, None),
        compile=compile,
    )
    assert found.success and found.stats.backend == backend
    least = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    assert_allclose(found.fun, least, atol=1000 * found.tol)


@pytest.mark.slow
def test_a_linear_solve_inside_f(dtype):
    """Springs in a row, each as thick as the load that it bears, are the stiffest."""
    stretch, borne = np.eye(12, dtype=dtype) - np.eye(12, k=-1, dtype=dtype), np.arange(12, 0, -1)

    def compliance(sizes):
        return jnp.sum(jnp.linalg.solve(stretch.T @ (sizes[:, None] * stretch), jnp.ones(12)))

    limits = dict(ineq=lambda sizes: sizes.sum() - 12, bounds=(0.01, None))
    found = al.minimize(compliance, np.ones(12, dtype), **limits, compile="all")
    assert found.success and found.stats.backend == "native"
    assert_allclose(found.x, 12 * borne / borne.sum(), rtol=100 * found.tol)


def test_an_indefinite_or_singular_system_or_a_nan_ends_in_a_status(dtype):
    def f(x, curvature, slope):
        return curvature * jnp.sum(jnp.diff(x) ** 2 + x[1:] ** 2) + slope * jnp.sum(x)

    solver = al.Solver(f, np.ones(250, dtype), eq=lambda x, *_: x[::2] - x[1::2], args=(1.0, 0.0))
    cases = {
        (-1.0, 0.0): al.Status.UNBOUNDED,
        (0.0, 1.0): al.Status.UNBOUNDED,
        (0.0, 0.0): al.Status.CONVERGED,
        (np.nan, 0.0): al.Status.NOT_FINITE,
        (1.0, 0.0): al.Status.CONVERGED,
    }
    for args, status in cases.items():
        found = solver.solve(args=args)
        assert (found.status, found.stats.backend) == (status, "native"), args


@pytest.mark.slow
def test_a_warm_start_saves_steps_as_the_trajectory_fades(dtype):
    """Units that followed the states, which fall from 1 to nearly 0, would take hundreds."""

    def swing(x, u):
        return x + 0.1 * jnp.stack([x[1], u - jnp.sin(x[0])])

    start = {"x": np.zeros((41, 2), dtype), "u": np.zeros(40, dtype)}
    solver = al.Solver(
        lambda z, _: jnp.sum(z["x"] ** 2) + 0.01 * jnp.sum(z["u"] ** 2),
        start,
        eq=lambda z, now: z["x"] - jnp.vstack([now, jax.vmap(swing)(z["x"][:-1], z["u"])]),
        bounds=({"x": -np.inf, "u": -1}, {"x": np.inf, "u": 1}),
        args=(np.zeros(2, dtype),),
    )

    def shifted(solution):
        parts = lambda s: jax.tree.leaves((s.x, s.multipliers))
        return eqx.tree_at(parts, solution, replace_fn=lambda a: np.concatenate([a[1:], a[-1:]]))

    def steps(start_from):
        now, last, counts = np.array([2, 0], dtype), None, []
        for _ in range(120):
            last = solver.solve(args=(now,), warm_start=last and start_from(last))
            assert last.success
            now, counts = last.x["x"][1], [*counts, last.stats.steps]
        assert np.abs(now).max() < 1e-3
        return np.array(counts[1:])

    cold, plain, moved = map(steps, (lambda _: None, lambda last: last, shifted))
    assert max(plain.max(), moved.max()) <= 20
    assert moved.mean() < plain.mean() < 0.75 * cold.mean()


@pytest.mark.slow
def test_a_long_batch_compiles_by_default():
    problem, _ = regulator(30)
    solve = partial(al.sweep, **problem)
    assert solve(args=(np.ones((2, 2)),)).stats.backend == "host"
    assert solve(args=(np.ones((400, 2)),)).stats.backend == "native"
