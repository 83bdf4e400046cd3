"""The default method on long chains of rows, against closed forms and SciPy's solvers."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import brentq, linprog

import alfamily as al


def test_a_chain_of_inequalities_whose_multipliers_are_huge():
    """The convex function nearest to a concave one is the nearest straight line."""
    t = np.linspace(0, 1, 1500)
    solution = al.minimize(
        lambda x: jnp.sum((x - np.sin(3 * t)) ** 2),
        np.zeros(t.size),
        ineq=lambda x: -jnp.diff(x, 2),
        max_steps=100,
    )
    assert solution.success
    assert_allclose(solution.x, np.polyval(np.polyfit(t, np.sin(3 * t), 1), t), atol=1e-4)


def test_a_chain_whose_multipliers_still_grow_at_the_largest_penalty():
    """CUTEst's YAO, whose least f is published as 197.705."""
    t = np.arange(1, 2003) / 2002
    lower, upper = np.full(t.size, -np.inf), np.full(t.size, np.inf)
    lower[0], lower[-2:], upper[-2:] = 0.08, 0, 0
    solution = al.minimize(
        lambda x: jnp.sum((x - np.sin(t)) ** 2) / 2,
        np.zeros(t.size),
        ineq=lambda x: -jnp.diff(x, 2),
        bounds=(lower, upper),
        max_steps=60,
    )
    assert solution.success
    assert_allclose(solution.fun, 197.705, atol=5e-4)


def test_small_violations_do_not_add_up_in_f():
    """Steps u that sum to 1 have the least mean of (n u)², 1, when they are equal."""
    n = 5000
    solution = al.minimize(
        lambda p: jnp.mean((n * p[1]) ** 2),
        (np.zeros(n + 1), np.zeros(n)),
        eq=lambda p: (p[0][0], jnp.diff(p[0]) - p[1], p[0][-1] - 1),
    )
    assert solution.success
    assert_allclose(solution.fun, 1, rtol=2e-6)


def test_a_hanging_chain(dtype):
    """Of length 2 between points 1 apart, it is the catenary a cosh(t/a) with 2a sinh(1/2a) = 2."""
    t = np.linspace(0, 1, 121)[1:-1]

    def stretch(x):
        links = jnp.diff(jnp.concatenate([jnp.zeros((1, 2)), x, jnp.eye(2)[:1]]), axis=0)
        return 60**2 * jnp.sum(links**2, axis=1) - 1

    solution = al.minimize(lambda x: jnp.mean(x[:, 1]), jnp.c_[t, 2 * t * (t - 1)], eq=stretch)
    a = brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)
    across, height = solution.x.T
    assert solution.success and solution.stats.linear_algebra == "sparse"
    assert_allclose(height, a * (np.cosh((across - 0.5) / a) - np.cosh(0.5 / a)), atol=2e-3)


def test_a_table_with_redundant_rows_and_entries_of_all_sizes():
    random, k = np.random.default_rng(0), 18
    table, costs = 10 ** random.uniform(0, 7, (k, k)), random.uniform(1, 2, (k, k))
    sums = np.r_[np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]
    totals = sums @ table.round().ravel()
    solution = al.minimize(
        lambda x: costs.ravel() @ x,
        np.zeros(k * k),
        eq=lambda x: sums @ x - totals,
        bounds=(0, None),
    )
    assert solution.success and solution.stats.linear_algebra == "sparse"
    assert_allclose(solution.fun, linprog(costs.ravel(), A_eq=sums, b_eq=totals).fun, rtol=1e-7)


def test_a_chain_that_cannot_reach_its_far_end_is_infeasible():
    n = 300
    solution = al.minimize(
        lambda p: jnp.sum(p[1] ** 2),
        (np.zeros(n + 1), np.zeros(n)),
        eq=lambda p: (p[0][0], jnp.diff(p[0]) - p[1], p[0][-1] - 5000),
        ineq=lambda p: p[1] - 1,
        max_steps=300,
    )
    assert solution.status == al.Status.INFEASIBLE
    assert_allclose(solution.residuals.feasibility, (5000 - n) / (2 * n + 2), rtol=1e-3)
