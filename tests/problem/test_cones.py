"""Semidefinite matrices and second-order cones, beside closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from benchmarks import sets
from benchmarks.sets import symmetric
from tests.problems import METHODS, WAYS, name_of, solve_from

GIVEN = np.array([1.0, 2, -1, 0.5, 1.5, -2])  # of a matrix with eigenvalues of both signs
PULLS = np.array([[1.0, 3, 0], [-5, 1, 1], [5, 1, 1]])  # nearest the side, at the tip, and inside
NEAREST = np.array([[2.0, 2, 0], [0, 0, 0], [5, 1, 1]])
SLOW_WAYS = [WAYS[0], *(pytest.param(way, marks=pytest.mark.slow) for way in WAYS[1:])]


def close(dtype):
    return 1e-3 if dtype == np.float32 else 1e-6


def positive_part(entries):
    values, vectors = jnp.linalg.eigh(symmetric(entries))
    return vectors * jnp.maximum(values, 0)[None] @ vectors.T


def matrix(x, given=GIVEN):
    return al.Values(jnp.sum(symmetric(x - given) ** 2) / 2, al.Semidefinite(symmetric(x)))


def forces(x, pulls=PULLS):
    return al.Values(jnp.sum((x - pulls) ** 2) / 2, al.SecondOrderCone(x[:, 0], x[:, 1:]))


@pytest.mark.parametrize("way", [way for way in SLOW_WAYS if "native" not in str(way)])
def test_the_nearest_semidefinite_matrix_and_its_multiplier(way, dtype):
    nearest = positive_part(GIVEN)
    for found in solve_from(way, matrix, [np.zeros(6), -5 * GIVEN]):
        assert found.success and found.x.dtype == found.multipliers.ineq.matrix.dtype == dtype
        assert_allclose(symmetric(found.x), nearest, atol=close(dtype))
        assert_allclose(found.constraints.ineq.matrix, nearest, atol=close(dtype))
        assert_allclose(
            found.multipliers.ineq.matrix, nearest - symmetric(GIVEN), atol=close(dtype)
        )
        assert found.multipliers.eq.size == 0 and found.residuals.feasibility <= found.tol


@pytest.mark.parametrize("way", SLOW_WAYS)
def test_the_nearest_points_of_second_order_cones_and_their_multipliers(way, dtype):
    for found in solve_from(way, forces, [np.zeros((3, 3)), -PULLS]):
        y = found.multipliers.ineq
        assert found.success and found.x.dtype == y.t.dtype == dtype
        assert_allclose(found.x, NEAREST, atol=close(dtype))
        assert_allclose(np.c_[y.t, y.v], NEAREST - PULLS, atol=close(dtype))


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method_from_a_root_of_zero(method):
    """At the start the squares are stationary, with multipliers outside their cones."""

    def ineq(x):
        return al.Semidefinite(x[0] * jnp.eye(2)), al.SecondOrderCone(x[1], x[1:] / 2)

    found = al.minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2, [0, 0], ineq=ineq, method=method
    )
    assert found.success
    assert_allclose(found.x, [1, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_linear_cones(seed, dtype):
    for case in sets.linear_matrix_inequality(6, 8, seed), sets.second_order_cones(6, seed):
        found = al.minimize(case.f, case.x0, **case.constraints)
        y = found.multipliers.ineq
        assert found.success and y.violation().max() <= found.tol
        assert_allclose(found.fun, case.least, rtol=close(dtype))


@pytest.mark.slow
def test_a_bilinear_matrix_inequality(dtype):
    case = sets.output_feedback()
    found = al.minimize(case.f, case.x0, **case.constraints)
    assert found.success
    assert_allclose(found.fun, case.least, rtol=close(dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"hessian": "bfgs"}, {"linear_algebra": "sparse"}, {"linear_algebra": "matrix_free"}],
    ids=str,
)
def test_every_linear_algebra_and_hessian(options):
    found = al.minimize(matrix, np.zeros(6), **options)
    assert found.success
    assert_allclose(symmetric(found.x), positive_part(GIVEN), atol=1e-6)


@pytest.mark.slow
def test_tied_eigenvalues_in_many_matrices_at_once(dtype):
    many = np.stack([np.diag([2.0, 2, 1]), 3 * np.eye(3), np.ones((3, 3)) - np.eye(3)])

    def ineq(t):
        return al.Semidefinite(t[:, None, None] * np.eye(3)[None] - many)

    found = al.minimize(jnp.sum, np.zeros(3), ineq=ineq)
    assert found.success
    assert_allclose(found.x, [2, 3, 2], atol=close(dtype))
    assert_allclose(np.trace(found.multipliers.ineq.matrix, 0, 1, 2), 1, atol=close(dtype))


@pytest.mark.slow
def test_sets_of_every_kind_beside_other_constraints(dtype):
    def ineq(x):
        return {
            "matrix": al.Semidefinite([[x[0], 1], [1, 2]]),
            "pair": al.Complementary(x[3], 1),
            "plain": 1 - x[1],
            "norm": al.SecondOrderCone(x[2], [3, 4]),
        }

    found = al.minimize(
        lambda x: jnp.arange(1, 8) @ x + jnp.abs(x[6] - 1) * 10,
        np.zeros(7),
        ineq=ineq,
        eq=lambda x: x[4] - 2,
        bounds=(-9, 9),
        semi_infinite=al.SemiInfinite(lambda x, t: jnp.sin(t) - x[5], 0, 3),
        history=True,
    )
    y = found.multipliers
    assert found.success and found.history.x.shape[1:] == y.lower.shape == (7,)
    assert_allclose(found.x, [0.5, 1, 5, 0, 2, 1, 1], atol=close(dtype))
    own = [
        y.ineq["matrix"].matrix[0, 0],
        y.ineq["plain"],
        y.ineq["norm"].t,
        y.ineq["pair"].a,
        -y.eq,
    ]
    assert_allclose(own, [1, 2, 3, 4, 5], rtol=10 * close(dtype))


@pytest.mark.slow
def test_derivatives_of_the_answer_and_of_its_multiplier(dtype):
    def nearest(given):
        found = al.minimize(matrix, np.zeros(6), args=given)
        return symmetric(found.x), found.multipliers.ineq.matrix + symmetric(given)

    given = jnp.asarray(GIVEN, dtype)
    for found in jax.jit(jax.jacrev(nearest))(given):
        assert_allclose(found, jax.jacfwd(positive_part)(given), atol=10 * close(dtype))


@pytest.mark.slow
def test_derivatives_at_the_side_at_the_tip_and_inside_under_vmap(dtype):
    def nearest(pull):
        return al.minimize(forces, np.zeros((1, 3)), args=pull[None]).x[0]

    side = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 2 / 3]]
    found = jax.vmap(jax.jacfwd(nearest))(jnp.asarray(PULLS, dtype))
    assert_allclose(found, [side, np.zeros((3, 3)), np.eye(3)], atol=10 * close(dtype))


@pytest.mark.parametrize(
    ("f", "given"), [(matrix, GIVEN), pytest.param(forces, PULLS, marks=pytest.mark.slow)]
)
def test_a_saved_solution_is_whole_and_is_a_warm_start(f, given, tmp_path, dtype):
    first = al.minimize(f, np.zeros_like(given), args=given)
    al.save(tmp_path / "cone", first)
    loaded = al.load(tmp_path / "cone")
    jax.tree.map(np.testing.assert_array_equal, loaded, first)
    cold, warm = (
        al.minimize(f, np.zeros_like(given), args=1.01 * given, warm_start=start)
        for start in (None, loaded)
    )
    assert warm.success and warm.stats.steps <= 4 < cold.stats.steps
    assert_allclose(warm.x, 1.01 * first.x, atol=close(dtype))


@pytest.mark.slow
def test_a_fit_in_a_cone_has_no_variance_across_its_side():
    seen = PULLS[0] + np.array([[0, 0, 1], [0, 0, -1]])
    fit = al.minimize(
        al.LeastSquares(lambda x: x[None] - seen),
        np.ones(3),
        ineq=lambda x: al.SecondOrderCone(x[0], x[1:]),
    )
    variance, along = (2 * 2 + 2) / (6 - 2), np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    assert_allclose(fit.x, NEAREST[0], atol=1e-6)
    assert_allclose(fit.covariance(), variance * along / 2, atol=1e-6)


@pytest.mark.slow
def test_a_search_and_a_sweep():
    box = np.full(6, -9.0), np.full(6, 9.0)
    best = al.basin_hopping(matrix, bounds=box, key=jax.random.key(0), max_solves=24).best
    assert_allclose(symmetric(best.x), positive_part(GIVEN), atol=1e-6)
    found = al.sweep(forces, np.zeros((1, 3)), args=PULLS[:, None])
    assert_allclose(found.x[:, 0], NEAREST, atol=1e-6)


@pytest.mark.slow
def test_an_empty_set_is_infeasible_by_its_own_measure(dtype):
    def ineq(x):
        return {"p": al.Semidefinite(jnp.diag(jnp.array([x - 1, -x - 1])))}

    found = al.minimize(lambda x: x, 3.0, ineq=ineq)
    assert found.status == al.Status.INFEASIBLE and "ineq['p'] = 1" in found.message
    assert_allclose(found.residuals.feasibility, 1, atol=1e-2)


@pytest.mark.slow
def test_a_cone_with_no_floor_is_unbounded():
    found = al.minimize(lambda x: -x[0], [1, 0], ineq=lambda x: al.SecondOrderCone(x[0], x[1:]))
    assert found.status == al.Status.UNBOUNDED


@pytest.mark.slow
def test_a_warm_start_at_a_multiplier_outside_the_cone_is_no_success():
    """With a root of zero, it satisfies every optimality condition of the squares."""
    tip = al.minimize(forces, np.zeros((1, 3)), args=PULLS[1:2])
    y = al.SecondOrderCone(-PULLS[2:, 0], -PULLS[2:, 1:])
    start = replace(tip, multipliers=replace(tip.multipliers, ineq=y))
    given = {"args": PULLS[2:], "warm_start": start, "hessian": "bfgs"}
    assert not al.minimize(forces, tip.x, max_steps=0, **given).success
    assert_allclose(al.minimize(forces, tip.x, **given).x, PULLS[2:], atol=1e-6)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ({"ineq": lambda x: [x, al.Semidefinite(x)]}, r"Semidefinite at ineq\[1\] needs a square"),
        ({"ineq": lambda x: al.Semidefinite(jnp.ones((2, 3)))}, r"has shape \(2, 3\)"),
        ({"ineq": lambda x: al.Semidefinite(1j * jnp.diag(x))}, "complex"),
        ({"ineq": lambda x: al.SecondOrderCone(x, x)}, r"t of shape \(2,\) and v of shape \(2,\)"),
        ({"ineq": lambda x: al.SecondOrderCone(1, x[0])}, "on the last axis of v"),
        ({"ineq": lambda x: al.Complementary(x, x[:, None])}, r"\(2,\) and \(2, 1\)"),
        ({"eq": lambda x: al.Complementary(x, x)}, "eq must hold plain numbers"),
        ({"semi_infinite": al.SemiInfinite(lambda x, t: al.Complementary(x, t), 0, 1)}, "plain"),
        ({"ineq": lambda x: al.SecondOrderCone(1, x), "relax": 0.1}, "relax does not take cones"),
    ],
)
def test_a_malformed_set_is_refused(given, error):
    with pytest.raises((TypeError, ValueError), match=error):
        al.minimize(lambda x: x @ x, np.ones(2), **given)


def test_training_refuses_a_set():
    import optax

    with pytest.raises(TypeError, match="only in the ineq of a solve"):
        al.training.constrained(optax.sgd(0.1), ineq=al.Semidefinite(jnp.eye(2)))


@pytest.mark.slow
def test_a_matrix_that_is_symmetric_only_at_the_start_and_the_answer_is_refused(dtype):
    def solve(x0):
        return al.minimize(lambda x: jnp.sum(x**2), x0, ineq=lambda x: {"p": al.Semidefinite(x)})

    with pytest.raises(ValueError, match=r"ineq\['p'\] needs a matrix that is symmetric"):
        solve(np.eye(2))
    traced = jax.jit(solve)(np.eye(2))
    assert not traced.success and "symmetric" in traced.message


@pytest.mark.slow
def test_a_matrix_that_cancels_to_rounding_is_not_refused(dtype):
    a = np.array([[-1.0, 7.3, 0.2], [0.1, -2, 3.1], [0, 0, -0.7]])

    def ineq(x):
        return al.Semidefinite(-a.T @ symmetric(x) - symmetric(x) @ a - jnp.eye(3))

    found = al.minimize(lambda x: jnp.trace(symmetric(x)), np.zeros(6), ineq=ineq)
    assert found.success and np.abs(found.constraints.ineq.matrix).max() < close(dtype)


@pytest.mark.slow
def test_the_gradient_of_a_largest_eigenvalue_and_its_subgradient_at_a_tie():
    def largest(diagonal):
        def ineq(t):
            return al.Semidefinite(t * jnp.eye(3) - jnp.diag(diagonal))

        return al.minimize(lambda t: t, 0.0, ineq=ineq, compile="all").x

    assert_allclose(jax.grad(largest)(jnp.array([1.0, 2, 3])), [0, 0, 1], atol=1e-8)
    assert_allclose(jax.grad(largest)(jnp.array([1.0, 3, 3])), [0, 0.5, 0.5], atol=1e-6)


def test_a_matrix_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="has order 65, and the limit is 64"):
        al.minimize(lambda t: t, 0.0, ineq=lambda t: al.Semidefinite(t * jnp.eye(65)))
