"""Complementary pairs, beside closed forms and published values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import alfamily as al
from benchmarks import sets
from tests.problems import METHODS, WAYS, name_of, solve_from

TARGETS = np.array([[2.0, -1, -1], [1, 3, -2]])  # a column for each pair
NEAREST = np.array([[2.0, 0, 0], [0, 3, 0]])


def close(dtype):
    return 1e-3 if dtype == np.float32 else 1e-6


def pairs(x, targets=TARGETS):
    return al.Values(jnp.sum((x - targets) ** 2) / 2, al.Complementary(*x))


@pytest.mark.parametrize(
    "way", [WAYS[0], *(pytest.param(way, marks=pytest.mark.slow) for way in WAYS[1:])]
)
def test_the_nearest_pairs_and_their_multipliers_of_either_sign(way, dtype):
    for found in solve_from(way, pairs, [np.zeros((2, 3)), np.ones((2, 3))]):
        y, values = found.multipliers, found.constraints.ineq
        assert found.success and found.x.dtype == y.ineq.a.dtype == dtype
        assert_allclose([found.x, [values.a, values.b]], [NEAREST] * 2, atol=close(dtype))
        assert_allclose([y.ineq.a, y.ineq.b], NEAREST - TARGETS, atol=close(dtype))
        assert y.lower.shape == (2, 3) and not y.lower.any()


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_solves_bards_bilevel_programme(method):
    def problem(v):
        x, y, prices = v[0], v[1], v[2:]
        slacks = jnp.array([3 * x - y - 3, 4 - x + 0.5 * y, 7 - x - y])
        follower = 2 * (y - 1) - 1.5 * x + prices @ jnp.array([1, -0.5, 1])
        return al.Values(
            (x - 5) ** 2 + (2 * y + 1) ** 2, al.Complementary(slacks, prices), follower
        )

    found = al.minimize(problem, np.zeros(5), bounds=(0, None), method=method)
    assert found.success
    assert_allclose([*found.x[:2], found.fun], [1, 0, 17], atol=1e-5)


@pytest.mark.slow
def test_the_corner_is_left_where_both_sides_lead_down(dtype):
    """The relaxed answers from a symmetric start lead to it."""
    found = al.minimize(pairs, np.zeros(2), args=np.ones(2))
    assert found.success
    assert_allclose(np.sort(found.x), [0, 1], atol=close(dtype))


@pytest.mark.slow
def test_a_minimum_that_is_not_strongly_stationary(dtype):
    """MacMPEC's ralph1."""
    found = al.minimize(
        lambda x: 2 * x[0] - x[1],
        np.zeros(2),
        ineq=lambda x: al.Complementary(x[1], x[1] - x[0]),
        bounds=(0, None),
    )
    assert found.success and np.abs(found.x).max() <= found.tol


@pytest.mark.slow
def test_small_pairs_are_not_taken_for_complementary():
    found = al.minimize(pairs, np.full((2, 3), 1e-6), args=1e-6 * TARGETS)
    assert found.success
    assert_allclose(found.x, 1e-6 * NEAREST, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_linear_complementarity(seed, dtype):
    case = sets.linear_complementarity(10, seed)
    found = al.minimize(case.f, case.x0, **case.constraints)
    assert found.success
    assert_allclose(found.fun, case.least, rtol=close(dtype))


@pytest.mark.slow
def test_derivatives_follow_the_side_that_is_free(dtype):
    def nearest(targets):
        found = al.minimize(pairs, np.ones(2), args=targets)
        return found.x, jnp.stack(jax.tree.leaves(found.multipliers.ineq)) + targets

    expected = [np.diag([1, 0]), np.diag([0, 1]), np.zeros((2, 2))]
    for found in jax.jit(jax.vmap(jax.jacrev(nearest)))(jnp.asarray(TARGETS.T, dtype)):
        assert_allclose(found, expected, atol=10 * close(dtype))


@pytest.mark.slow
def test_a_saved_solution_is_a_warm_start_even_if_the_sides_must_change(tmp_path, dtype):
    def solve(load, **options):
        def ineq(x, load):
            return al.Complementary(x, x - load)

        return al.minimize(lambda x, _: -jnp.sum(x), np.zeros(2), ineq=ineq, args=load, **options)

    al.save(tmp_path / "pairs", cold := solve(np.array([1.0, -1])))
    jax.tree.map(np.testing.assert_array_equal, loaded := al.load(tmp_path / "pairs"), cold)
    near, far = (solve(np.array(load), warm_start=loaded) for load in ([1.1, -0.9], [-2.0, 3]))
    assert near.success and far.success and near.stats.steps <= 5 < cold.stats.steps
    assert_allclose([near.x, far.x], [[1.1, 0], [0, 3]], atol=close(dtype))


@pytest.mark.slow
def test_pairs_that_only_the_relaxation_satisfies_are_infeasible(dtype):
    found = al.minimize(pairs, np.ones(2), args=np.ones(2), bounds=(0.1, None))
    assert found.status == al.Status.INFEASIBLE and "ineq = 0.1" in found.message


@pytest.mark.slow
def test_a_solve_that_is_cut_short_reports_the_true_violation():
    found = al.minimize(pairs, np.ones(2), args=np.full(2, 0.5), max_steps=8)
    assert not found.success and found.residuals.feasibility > 1e-3
    assert_allclose(found.residuals.feasibility, np.min(found.x))


@pytest.mark.slow
def test_a_side_that_is_small_beside_the_last_relaxation_is_still_found(dtype):
    """The relaxed answer is nearly the same whichever side is zero, and one branch is empty."""
    for load in np.array([[1e-3, -1e-3], [-3e-3, 3e-3]]):
        found = al.minimize(
            lambda x, _: x[0] - x[1],
            np.ones(2),
            ineq=lambda x, load: al.Complementary(x, 100 * (x - load)),
            args=load,
        )
        assert found.success
        assert_allclose(found.x, load.clip(min=0), atol=found.tol)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_success_is_above_a_branch_that_it_touches(seed):
    """f is strictly convex, so SciPy finds each branch's minimum. Some pairs nearly tie."""
    random = np.random.default_rng(seed)
    root, best = np.eye(6) + random.normal(0, 0.3, (6, 6)), random.normal(size=6) ** 5 / 100

    def f(x):
        return al.Values(jnp.sum((root @ (x - best)) ** 2) / 2, al.Complementary(x[:3], x[3:]))

    found = al.multistart(f, random.normal(size=(4, 6)), compile="functions").solutions
    assert found.success.all()
    for x, fun in zip(np.asarray(found.x), found.fun, strict=True):
        for choice in itertools.product([0, 3], repeat=3):
            free = np.arange(3) + np.array(choice)
            if np.abs(np.delete(x, free)).max() <= 1e-8:
                assert fun <= nnls(root[:, free], root @ best)[1] ** 2 / 2 + 1e-8


@pytest.mark.slow
def test_the_best_of_many_starts_has_a_derivative_beside_a_cone():
    def best(target):
        def f(x):
            ineq = al.Complementary(x[0], x[1]), al.SecondOrderCone(x[2], x[:2])
            return al.Values((x[0] - target) ** 2 + (x[1] - 1) ** 2 + x[2], ineq)

        return al.multistart(f, jnp.eye(3)).best.x[2]

    assert_allclose(jax.jit(jax.value_and_grad(best))(3.0), [2.5, 1], atol=1e-6)


def test_a_branch_that_the_multipliers_do_not_point_to_is_tried(dtype):
    """From (2, 0, 0, 0, 0, 0) the ray (0, 0, 1, -1, 0, 0) is feasible, and f falls along it."""
    cost = np.array([-1.0, -1, 0, 1, 1, -2])
    sides = np.array([[0.0, 0, 1, 1, -1, 0], [0, -1, 1, 0, -1, -1], [0, 1, 0, 0, 1, 0]])
    rows = np.array([[0.0, 1, -1, 0, 0, 1], [0, -1, 0, 0, -1, 0], [0, 0, 0, 0, 0, 1]])
    ineq = lambda x: (al.Complementary(x[:3], sides @ x), rows @ x)
    found = al.minimize(lambda x: cost @ x, jnp.zeros(6), ineq=ineq, bounds=(-2, 2))
    assert found.success and found.fun < -3.99
