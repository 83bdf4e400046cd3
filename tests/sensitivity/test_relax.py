"""With `relax=`, the answer is the true one and its derivatives are the barrier problem's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, name_of

COSTS = np.array([0.3, -0.1, 0.0])  # the last is a tie


def centre_of_a_box(c, upper, k):
    return 2 * k * upper / (c * upper + 2 * k + jnp.sqrt((c * upper) ** 2 + 4 * k**2))


def centre_of_a_ball(c, k):
    return -c / (k + jnp.sqrt(c @ c + k**2))


def in_a_ball(c, k, f=jnp.dot, **options):
    ball = lambda x: 1e3 * (x @ x - 1)
    return al.minimize(lambda x: f(c, x), jnp.zeros(3), ineq=ball, relax=k, **options)


def assert_near(found, expected, dtype="float64"):
    close = 1e-6 if dtype == "float64" else 2e-3
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=close, atol=close), found, expected)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_vertex_and_a_tie_in_a_box(mode, dtype):
    def solved(c, upper):
        found = al.minimize(lambda x: c @ x, jnp.full(3, 0.5), bounds=(0, upper), relax=0.05)
        return (found.x, found.fun, found.multipliers.lower, found.multipliers.upper), found.x

    def exact(c, upper):
        x = centre_of_a_box(c, upper, 0.05)
        return x, c @ x, 0.05 / x, 0.05 / (upper - x)

    given = jnp.asarray(COSTS, dtype), jnp.array([1.0, 2, 3])
    slopes, x = jax.jit(mode(solved, (0, 1), has_aux=True))(*given)
    assert_allclose(x[:2], [0, 2], atol=1e-3)
    assert_near(slopes, jax.jacfwd(exact, (0, 1))(*given), dtype)


@pytest.mark.slow
def test_a_traced_weight_from_large_to_zero_and_below(dtype):
    c, weights = jnp.asarray(COSTS, dtype), jnp.array([30, 1, 0.05, 1e-3, 0, -1])
    found = jax.jit(jax.vmap(jax.jacrev(lambda c, k: in_a_ball(c, k).x), (None, 0)))(c, weights)
    expected = jax.vmap(jax.jacfwd(centre_of_a_ball), (None, 0))(c, weights)
    assert_near(found[:-1], expected[:-1], dtype)
    assert np.isnan(found[-1]).all()


@pytest.mark.slow
def test_second_derivatives():
    c = jnp.asarray(COSTS)
    found = jax.jit(jax.hessian(lambda c: in_a_ball(c, 0.05).x))(c)
    assert_near(found, jax.hessian(centre_of_a_ball)(c, 0.05))


@jax.custom_vjp
def with_first_derivatives_only(c, x):
    return c @ x


with_first_derivatives_only.defvjp(
    lambda c, x: (c @ x, (c, x)),
    lambda kept, t: jax.pure_callback(
        lambda c, x, t: (t * x, t * c), kept, *kept, t, vmap_method="sequential"
    ),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": al.PHR()},
        {"compile": "xla"},
        {"linear_algebra": "matrix_free", "compile": "xla"},
        {"f": with_first_derivatives_only},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_ways_to_the_answer(options):
    c = jnp.asarray(COSTS)
    found = jax.jit(jax.jacrev(lambda c: in_a_ball(c, 0.05, **options).x))(c)
    assert_near(found, jax.jacfwd(centre_of_a_ball)(c, 0.05))


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_the_answer_is_unchanged(method):
    plain, relaxed = (in_a_ball(COSTS, k, method=method, compile="functions") for k in (None, 1))
    assert plain.success and np.array_equal(plain.x, relaxed.x)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["sweep", "multistart", "Solver"])
def test_every_entry_point(entry):
    """The constraint is weakly active: the true derivative is 0 on one side, and 1 beyond."""
    problem = dict(f=lambda x, t: (x - t) ** 2 / 2, ineq=lambda x, t: -x, relax=0.1)
    layer = {
        "sweep": lambda t: al.sweep(x0=1.0, args=(t[None],), **problem).x[0],
        "multistart": lambda t: al.multistart(starts=jnp.ones(2), args=(t,), **problem).best.x,
        "Solver": lambda t: al.Solver(x0=1.0, args=(1.0,), **problem).solve(args=(t,)).x,
    }[entry]
    assert_near(jax.jit(jax.grad(layer))(jnp.asarray(0.0)), 0.5)


@pytest.mark.slow
def test_random_programmes_against_newtons_method_on_the_barrier(dtype):
    """Half are linear. The first row of the equalities is repeated."""
    random, n, count = np.random.default_rng(0), 6, 24
    q, rows = random.normal(size=(count, n)), random.normal(size=(count, 8, n))
    most, k = random.uniform(0.3, 1, (count, 8)), 10 ** random.uniform(-2, 0, count)
    given = (q, most, rows, k, np.arange(count) % 2.0)

    def solved(q, most, rows, k, bend):
        return al.minimize(
            lambda x: q @ x + bend * jnp.sum(jnp.exp(x)),
            jnp.zeros(n),
            ineq=lambda x: rows @ x - most,
            eq=lambda x: jnp.array([1.0, 2]) * jnp.sum(x),
            bounds=(-1, None),
            relax=k,
        ).x

    def exact(q, most, rows, k, bend):
        along, x = np.eye(n, n - 1) - np.eye(n, n - 1, -1), np.zeros(n)
        for _ in range(400):  # damped, as for a self-concordant function
            slack = most - rows @ x
            slope = q + bend * np.exp(x) + k * rows.T @ (1 / slack) - k / (x + 1)
            hessian = k * rows.T / slack**2 @ rows + np.diag(bend * np.exp(x) + k / (x + 1) ** 2)
            inverse = along @ np.linalg.solve(along.T @ hessian @ along, along.T)
            x = x - inverse @ slope / (1 + np.sqrt(abs(slope @ inverse @ slope) / k))
        return -inverse, k * inverse @ rows.T / slack**2

    found = jax.jit(jax.vmap(jax.jacrev(solved, (0, 1))))(*(a.astype(dtype) for a in given))
    expected = tuple(map(np.array, zip(*map(exact, *given), strict=True)))
    assert_near(found, expected, dtype)


@pytest.mark.slow
def test_with_no_interior_the_derivative_is_nan(dtype):
    def solved(c, width, total, k):
        found = al.minimize(
            lambda x: c @ x,
            jnp.full(4, 0.5),
            ineq=lambda x: (x[0] - 1 - width, 1 - x[0]),
            eq=lambda x: x[1] + x[2] - total,
            bounds=(0, jnp.array([9.0, 9, 9, 0])),
            relax=k,
        )
        return jnp.sum(found.x[:2]), found.success

    slope = jax.jit(jax.grad(solved, has_aux=True))
    for k in (1.0, 1e-3):
        for width, total in ((1.0, 1.0), (0.0, 1.0), (1.0, 0.0)):
            found, success = slope(jnp.array([1.0, 2, 3, 4]), width, total, k)
            assert success and np.isfinite(found).all() == (width * total > 0)


@pytest.mark.parametrize("k", [-0.1, np.nan, np.inf, True, "0.1", np.ones(2)], ids=str)
def test_a_wrong_weight_is_refused(k):
    with pytest.raises(ValueError, match="relax must be"):
        in_a_ball(COSTS, k)


def test_a_semi_infinite_constraint_is_refused():
    with pytest.raises(ValueError, match="relax does not take semi_infinite"):
        in_a_ball(COSTS, 0.1, semi_infinite=al.SemiInfinite(lambda x, t: x[0] - t, 1, 2))
