"""Any function that JAX can differentiate once, in whichever mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, WAYS, compilations, name_of, solve_from


def root_by_a_loop(a):
    """Forward mode only."""
    goes_on = lambda r: jnp.max(abs(r * r - a)) > 10 * jnp.finfo(a.dtype).eps * jnp.max(a)
    return jax.lax.while_loop(goes_on, lambda r: (r + a / r) / 2, a + 1)


@jax.custom_vjp
def root_on_the_host(a):
    """Reverse mode only, and no second derivative."""
    return jax.pure_callback(np.sqrt, a, a, vmap_method="expand_dims")


root_on_the_host.defvjp(lambda a: (root_on_the_host(a),) * 2, lambda root, w: (w / (2 * root),))


def root_by_eigenvalues(a):
    """Both modes, and no second derivative."""
    positive = lambda a: jnp.max(jnp.linalg.eigvals(jnp.array([[0, a], [1, 0]])).real)
    return jax.vmap(positive)(a)


ROOTS = {"forward": root_by_a_loop, "reverse": root_on_the_host, "once": root_by_eigenvalues}


def problem(in_f, in_g=None):
    """With r = √x: the nearest r to (3, 2) with r₀ + r₁ <= 3 is (2, 1)."""
    f = lambda x: jnp.sum((in_f(x) - jnp.array([3, 2])) ** 2)
    return f, {"ineq": lambda x: jnp.sum((in_g or in_f)(x)) - 3, "bounds": (0.1, 20)}


def assert_found(solution, atol=1e-5):
    assert solution.success
    assert_allclose(solution.x, [4, 1], atol=atol)


@pytest.mark.parametrize("mode", ROOTS)
def test_in_each_precision(mode, dtype):
    f, rest = problem(ROOTS[mode])
    solution = al.minimize(f, jnp.ones(2), **rest)
    assert_found(solution, 5e-3 if dtype == np.float32 else 1e-6)
    assert solution.stats.hessian == ("exact" if mode == "forward" else "bfgs")


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method_with_one_mode_in_f_and_the_other_in_g(method):
    f, rest = problem(root_by_a_loop, root_on_the_host)
    assert_found(al.minimize(f, jnp.ones(2), **rest, method=method))


@pytest.mark.parametrize("way", [name for name in WAYS if "native" not in name])
def test_every_back_end_likewise(way):
    """A callback has no native code."""
    f, rest = problem(root_on_the_host, root_by_a_loop)
    for solution in solve_from(way, f, [[1.0, 1.0], [9.0, 3.0]], **rest):
        assert_found(solution)


@pytest.mark.filterwarnings("ignore:The sparsity pattern cannot be found")
@pytest.mark.parametrize("algebra", ["sparse", "matrix_free"])
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.slow
def test_the_other_algebras_with_many_rows(mode, algebra):
    caps = np.linspace(1, 2, 20)
    solution = al.minimize(
        lambda x: jnp.sum((x - 3) ** 2),
        jnp.ones(20),
        ineq=lambda x: ROOTS[mode](x) - caps,
        bounds=(0.1, None),
        linear_algebra=algebra,
    )
    assert solution.success
    assert_allclose(solution.x, np.minimum(caps**2, 3), atol=1e-5)


def test_a_semi_infinite_constraint_with_reverse_mode_alone():
    above = lambda x, t: 1 - jnp.sum((t - 0.4) ** 2) - root_on_the_host(x)
    limit = al.SemiInfinite(above, [0, 0], [1, 1], resolution=5)
    solution = al.minimize(lambda x: x, 4.0, bounds=(0.1, 9), semi_infinite=limit)
    assert solution.success and abs(solution.x - 1) < 1e-6


def decay(rate):
    return odeint(lambda y, _, rate: -rate * y, jnp.ones(2), jnp.array([0.0, 1.0]), rate)[-1]


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.slow
def test_the_derivative_of_an_answer(mode, dtype):
    """For a target t and a cap c, r = t - (t₀ + t₁ - c)/2."""

    def roots(given):
        f = lambda x: jnp.sum((ROOTS[mode](x) - given[:2]) ** 2)
        cap = lambda x: jnp.sum(ROOTS[mode](x)) - given[2]
        return jnp.sqrt(al.minimize(f, jnp.ones(2), ineq=cap, bounds=(0.1, 20)).x)

    found = jax.jit(jax.jacrev(roots))(jnp.array([3.0, 2, 3]))
    close = 3e-3 if dtype == np.float32 else 1e-6
    assert_allclose(found, np.array([[1, -1, 1], [-1, 1, 1]]) / 2, atol=close)


@pytest.mark.slow
def test_the_derivative_through_an_ode_with_a_variable_on_its_bound():
    def rates(seen):
        return al.minimize(lambda k: jnp.sum((decay(k) - seen) ** 2), [1, 1], bounds=(0.5, 3)).x

    found = jax.jit(jax.jacrev(rates))(jnp.array([0.25, 0.9]))
    assert_allclose(found, np.diag([-4, 0]), atol=1e-4)  # k = -log(seen)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.eval_shape(jax.grad(lambda t: jax.grad(lambda t: rates(t)[0])(t)[0]), jnp.ones(2))


@pytest.mark.slow
def test_a_gradient_too_rough_for_differences_gives_nan():
    @jax.custom_vjp
    def bowl(u):
        return jax.pure_callback(np.square, u, u, vmap_method="expand_dims") / 2

    rough = lambda u: u + 1e-5 * jnp.sin(3e4 * u)
    bowl.defvjp(lambda u: (bowl(u), u), lambda u, w: (w * rough(u),))

    def answer(centre):
        solution = al.minimize(lambda x: bowl(x - centre), 1.0)
        return solution.x, solution.success

    slope, success = jax.grad(answer, has_aux=True)(1.0)
    assert success and np.isnan(slope)


@pytest.mark.parametrize("name", ["f", "ineq", "eq"])
def test_a_function_with_no_derivative_is_named(name):
    given = {"f": jnp.sum, name: lambda x: jnp.sum(jax.pure_callback(np.sqrt, x, x))}
    with pytest.raises(TypeError, match=rf"(?s)^{name} has no derivative.*custom_jvp"):
        al.minimize(x0=jnp.ones(2), **given)


def test_exact_second_derivatives_are_refused_where_there_are_none():
    with pytest.raises(ValueError, match='hessian="auto" or "bfgs"'):
        al.minimize(problem(root_on_the_host)[0], jnp.ones(2), hessian="exact")


def with_a_root(tangent_solve):
    """With y³ + y = x, the least of (y - 2)² + x / 10 is at 3y² + 20y = 39."""

    def newton(g, y):
        return jax.lax.fori_loop(0, 20, lambda _, y: y - g(y) / jax.grad(g)(y), y)

    def f(x):
        root = jax.lax.custom_root(lambda y: y**3 + y - x, jnp.ones_like(x), newton, tangent_solve)
        return (root - 2) ** 2 + x / 10

    return f


def test_a_custom_root_is_known_by_its_derivative(dtype):
    al.minimize(with_a_root(lambda g, y: y), dtype.type(1))
    right = lambda: al.minimize(with_a_root(lambda g, y: y / g(jnp.ones_like(y))), dtype.type(1))
    found, y = right(), (868**0.5 - 20) / 6
    assert found.success and abs(found.x - (y**3 + y)) < 100 * found.tol
    with compilations() as compiled:
        right()
    assert not compiled


def test_a_linear_solve_with_no_transpose_has_forward_mode(dtype):
    matrix = np.array([[2, 1], [0, 3]], dtype)

    def f(x):
        solve = lambda _, b: np.linalg.inv(matrix) @ b
        return jnp.sum((jax.lax.custom_linear_solve(lambda v: matrix @ v, x, solve) - 1) ** 2)

    assert_allclose(al.minimize(f, np.zeros(2, dtype)).x, [3, 3], atol=1e-3)
