import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpax
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, distance, in_ball, name_of, project_on_ball

OUTSIDE, INSIDE = jnp.array([3.0, 4.0]), jnp.array([0.3, 0.1])


def exact(target, radius):
    norm = jnp.linalg.norm(target)
    x = target * jnp.minimum(1, radius / norm)
    return x, distance(x, target, radius), jnp.maximum(0, (norm / radius - 1) / 2)


def solved(target, radius, **options):
    solution = project_on_ball(target, radius, **options)
    return solution.x, solution.fun, solution.multipliers.ineq


def assert_trees_close(found, expected, atol=1e-6):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=atol), found, expected)


@pytest.mark.parametrize(
    "transform", [jax.jacfwd, jax.jacrev, pytest.param(jax.hessian, marks=pytest.mark.slow)]
)
def test_x_fun_and_multiplier_for_an_active_and_an_inactive_constraint(transform):
    derivative = jax.jit(transform(solved, (0, 1)))
    for target in (OUTSIDE, INSIDE):
        assert_trees_close(derivative(target, 1.5), transform(exact, (0, 1))(target, 1.5))


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method_under_vmap_and_jit(method):
    targets = jnp.stack([OUTSIDE, INSIDE])
    found = jax.jit(jax.vmap(jax.jacrev(lambda t: solved(t, 1.5, method=method, tol=1e-7))))(
        targets
    )
    assert_trees_close(found, jax.vmap(jax.jacrev(exact), (0, None))(targets, 1.5), atol=1e-5)


@pytest.mark.slow
def test_bounds_closed_over_arrays_and_redundant_rows():
    def answer(target, cap, total):
        solution = al.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2,
            jnp.zeros(3),
            eq=lambda x: jnp.array([1.0, 2.0]) * (jnp.sum(x) - total),
            bounds=(None, cap),
        )
        return solution.x, solution.multipliers.upper[0]

    def by_formula(target, cap, total):
        shift = (target[1] + target[2] + cap[0] - total) / 2
        return jnp.array([cap[0], target[1] - shift, target[2] - shift]), target[0] - cap[0] - shift

    given = (jnp.array([5.0, 1, 0]), jnp.array([1.0, 9, jnp.inf]), 2.0)
    assert_trees_close(
        jax.jacrev(answer, (0, 1, 2))(*given), jax.jacrev(by_formula, (0, 1, 2))(*given)
    )


@pytest.mark.slow
def test_against_finite_differences_on_a_nonconvex_problem():
    def answer(p):
        return al.minimize(
            lambda x, p: x[0] * x[3] * jnp.sum(x[:3]) + p[0] * x[2],
            jnp.array([1.0, 5, 5, 1]),
            ineq=lambda x, p: p[1] - jnp.prod(x),
            eq=lambda x, p: x @ x - 40,
            bounds=(p[2], 5),
            args=(p,),
            tol=1e-11,
        ).x

    both = jax.jit(lambda p: (answer(p), jax.jacfwd(answer)(p)))
    p = np.array([1.0, 25, 1])
    differences = [(both(p + step)[0] - both(p - step)[0]) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(both(p)[1], np.transpose(differences), atol=1e-5)


@pytest.mark.slow
def test_a_qp_layer_against_qpax():
    random = np.random.default_rng(0)
    root, q, A, G = (random.normal(size=shape) for shape in ((5, 5), 5, (1, 5), (6, 5)))
    data = (root @ root.T + np.eye(5), 3 * q, A, np.ones(1), G, random.uniform(0.1, 1, 6))

    def ours(*data):
        return al.minimize(
            lambda x, Q, q, *_: x @ Q @ x / 2 + q @ x,
            jnp.zeros(5),
            args=data,
            eq=lambda x, Q, q, A, b, G, h: A @ x - b,
            ineq=lambda x, Q, q, A, b, G, h: G @ x - h,
        ).x

    def gradient(layer):  # not in G, for which qpax 0.1.4 has a factor of the multiplier too many
        return jax.jit(jax.grad(lambda *data: jnp.sum(jnp.sin(layer(*data))), (1, 2, 3, 5)))(*data)

    with jax.numpy_rank_promotion("allow"):
        expected = gradient(
            lambda *data: qpax.solve_qp_primal(*data, solver_tol=1e-10, target_kappa=1e-8)
        )
    assert np.abs(expected[-1]).max() > 1e-2  # an inequality is active
    assert_trees_close(gradient(ours), expected, atol=1e-4)


@pytest.mark.slow
def test_a_weakly_active_constraint_gives_a_one_sided_derivative():
    slope = jax.jit(jax.grad(lambda t: project_on_ball(jnp.array([t, 0.0]), 1.0).x[0]))(1.0)
    assert min(abs(slope), abs(slope - 1)) < 1e-3


def test_a_failed_solve_gives_nan_unless_it_is_masked():
    def losses(radius, targets):
        found = jax.vmap(lambda target: project_on_ball(target, radius))(targets)
        return found.x[:, 0], found.success

    def total(radius, targets, mask):
        values, success = losses(radius, targets)
        return jnp.sum(jnp.where(success | ~mask, values, 0))

    targets = jnp.stack([OUTSIDE, jnp.array([jnp.nan, 1])])
    gradient = jax.jit(jax.grad(total, (0, 1)))
    assert np.isnan(gradient(1.0, targets, jnp.asarray(False))[0])
    assert_trees_close(
        gradient(1.0, targets, jnp.asarray(True)), (0.6, np.array([[0.128, -0.096], [0, 0]]))
    )
    forward = jax.jit(jax.jacfwd(lambda radius: losses(radius, targets)[0]))(1.0)
    assert np.isnan(forward[1]) and np.isclose(forward[0], 0.6)


@pytest.mark.slow
def test_through_the_best_of_a_multistart():
    def best(tilt):
        starts = jnp.array([0.9, jnp.nan, -1.2])
        return al.multistart(lambda x: (x**2 - 1) ** 2 + tilt * x, starts).best.x

    x, slope = jax.jit(jax.value_and_grad(best))(0.1)
    assert x < 0
    assert_allclose(slope, -1 / (12 * x**2 - 4), atol=1e-7)


@pytest.mark.slow
def test_through_a_sweep():
    def total(radii):
        found = al.sweep(
            distance, jnp.zeros(2), ineq=in_ball, args=(OUTSIDE, radii), in_axes={"args": (None, 0)}
        )
        return jnp.sum(found.fun)

    assert_allclose(jax.grad(total)(jnp.array([1.0, 2, 9])), [-4, -3, 0], atol=1e-6)


@pytest.mark.slow
def test_through_a_semi_infinite_constraint():
    def nearest(target):
        in_disc = al.SemiInfinite(
            lambda x, t, *_: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1.5, 0, 3
        )
        return al.minimize(distance, jnp.zeros(2), semi_infinite=in_disc, args=(target, 0.0)).x

    assert_allclose(
        jax.jit(jax.jacrev(nearest))(OUTSIDE), jax.jacrev(exact)(OUTSIDE, 1.5)[0], atol=1e-3
    )
