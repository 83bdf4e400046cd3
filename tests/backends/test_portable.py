"""The form that a GPU and `jax.export` get. It is lowered for CUDA, and run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._linalg import portability
from tests.backends.test_medium import regulator
from tests.problems import HS71, METHODS, hs71, name_of, output_of, python

MIXING = np.float32(np.eye(4) + 0.01)


def for_cuda(function, *arguments):
    """The text of the program, which is checked to need nothing but the GPU."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [name for name in calls if re.search("callback|alfamily|lapack", name)]
    return text


def precisions(text):
    """For each product and convolution, whether it asks for full precision."""
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return ["HIGHEST" in line for line in lines]


def assert_exact_on_a_gpu_alone(function, *arguments):
    with jax.enable_x64(False):
        asked = precisions(for_cuda(function, *(np.float32(a) for a in arguments)))
    assert asked and all(asked)


def mixed(x):
    return hs71(MIXING @ x)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method(method):
    assert_exact_on_a_gpu_alone(lambda x: al.minimize(mixed, x, **HS71, method=method).x, [1] * 4)


@pytest.mark.parametrize(
    "options",
    [
        {"linear_algebra": "sparse", "hessian": "bfgs"},
        pytest.param({"linear_algebra": "matrix_free"}, marks=pytest.mark.slow),
        pytest.param({"hessian": "bfgs"}, marks=pytest.mark.slow),
        pytest.param(
            {"semi_infinite": al.SemiInfinite(lambda x, t: x[:2] @ t - 9, [0, 0], [1, 1])},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_a_batch(options):
    assert_exact_on_a_gpu_alone(
        lambda x: al.multistart(mixed, x, **HS71, **options).best.x, np.ones((16, 4))
    )


@jax.custom_jvp
def half_square(x):
    return x @ x / 2


half_square.defjvp(lambda x, t: (half_square(*x), x[0] @ t[0]))


@pytest.mark.slow
@pytest.mark.parametrize("has_dense_hessian", [False, True])
def test_the_derivative_of_a_large_solve(has_dense_hessian):
    """f has a jitted convolution, a rule of its own and a kink. A long row is eliminated late."""
    n, blurred = 3500, jax.jit(lambda x: jnp.convolve(x, jnp.ones(2)))

    def f(x, a):
        own = half_square(blurred(x) - a) + jnp.abs(x[0])
        return own + jnp.sum(x) ** 2 if has_dense_hessian else own

    def first(a):
        rows = lambda x, a: (jnp.diff(x[:100]), x @ jnp.ones(n) - a)
        found = al.minimize(f, jnp.zeros(n), eq=rows, args=(a,))
        assert found.stats.linear_algebra == ("matrix_free" if has_dense_hessian else "sparse")
        return found.x[0]

    assert_exact_on_a_gpu_alone(jax.vmap(jax.grad(first)), [1, 2])


@pytest.mark.slow
def test_a_precision_that_the_user_chose_holds_for_the_functions_alone():
    def solve(f):
        return precisions(for_cuda(lambda x: al.minimize(f, x, ineq=lambda x: x - 1).x, np.ones(4)))

    assert set(solve(lambda x: jnp.dot(x, x, precision="default"))) == {True, False}
    with jax.default_matmul_precision("tensorfloat32"):
        assert set(solve(lambda x: x @ x)) == {True, False}
        assert set(solve(lambda x: jnp.sum(x**2))) == {True}


@pytest.mark.slow
def test_an_exported_solve_runs_in_a_process_without_alfamily(tmp_path):
    problem, cost = regulator(70)

    def solve(now):
        found = al.minimize(**problem, args=(now,))
        assert found.stats.linear_algebra == "sparse"
        return found.fun

    now, path = np.array([2.0, -1]), tmp_path / "solve"
    path.write_bytes(jax.export.export(jax.jit(jax.value_and_grad(solve)))(now).serialize())
    code = """
    import pathlib, sys, jax, numpy as np
    jax.config.update("jax_enable_x64", True)
    solve = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes()))
    print(*np.hstack(solve.call(np.array([2.0, -1]))))
    assert "alfamily" not in sys.modules
    """
    found = np.array(output_of(python(code, path)).split(), float)
    assert_allclose(found, [now @ cost @ now, *(2 * cost @ now)], rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_sweep_runs_in_lanes_with_no_callback(dtype):
    problem, cost = regulator(30)
    states = np.random.default_rng(0).normal(size=(5, 2)).astype(dtype)
    solve = jax.jit(lambda states: al.sweep(**problem, args=(states,), compile="xla"))
    assert "callback" not in solve.lower(states).as_text()
    found = solve(states)
    assert found.success.all() and found.stats.linear_algebra == "sparse"
    # Each row may be off by tol, which moves f by its multiplier times that.
    multipliers = np.hstack([np.reshape(y, (5, -1)) for y in found.multipliers.eq])
    error = np.abs(found.fun - np.sum(states @ cost * states, axis=1).astype(dtype))
    assert np.all(error <= found.tol * np.abs(multipliers).sum(axis=1))


@pytest.mark.slow
def test_a_hessian_that_is_convex_only_along_a_long_row(dtype):
    """With the wrong inertia, Newton's steps would be shortened, and there would be many."""
    curvatures = np.r_[-1e-3, np.ones(199)].astype(dtype)
    found = al.minimize(
        lambda x: curvatures @ x**2,
        np.zeros(200, dtype),
        eq=lambda x: jnp.sum(x) - 1,
        compile="xla",
    )
    assert found.success and found.stats.linear_algebra == "sparse" and found.stats.steps <= 6
    assert_allclose(found.x, 1 / curvatures / np.sum(1 / curvatures), rtol=100 * found.tol)


@pytest.mark.slow
def test_a_factor_that_is_too_large_gives_way_to_products(monkeypatch):
    monkeypatch.setattr(portability, "MOST_DENSE_ENTRIES", 10)
    with pytest.warns(UserWarning, match="matrix_free"):
        found = al.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(77), compile="xla")
    assert found.success and found.stats.linear_algebra == "matrix_free"
    assert_allclose(found.x, 1)


@pytest.mark.slow
@pytest.mark.parametrize("has_a_long_row", [False, True])
def test_the_factorisation_is_in_float64_where_the_problem_is_not(has_a_long_row):
    """With the long row it is by eigenvalues, and without by Cholesky's method."""
    problem, cost = regulator(70)
    if has_a_long_row:
        problem["ineq"] = lambda z, _: jnp.sum(z) - 1000
    states = np.random.default_rng(0).normal(size=(3, 2)).astype("f")
    solve = lambda states: al.sweep(**problem, args=(states,), compile="xla").fun
    with jax.enable_x64(False):
        factors = re.findall(r"(?:cholesky|potrf|syevd).*x(f\d\d)>", for_cuda(solve, states))
        assert_allclose(solve(states), np.sum(states @ cost * states, axis=1), rtol=3e-3)
    assert set(factors) == {"f64"}


def test_a_fits_covariance():
    design = np.vander(np.linspace(0, 1, 9, dtype="f"), 3)
    fit = lambda seen: al.minimize(al.LeastSquares(lambda p: design @ p - seen), jnp.zeros(3))
    assert_exact_on_a_gpu_alone(lambda seen: fit(seen).covariance(), design[:, 0])


def test_an_export_of_a_sharded_sparse_batch_calls_no_host():
    def chain(x, c):
        return jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - c) ** 4 + (x - c) ** 2)

    solve = jax.jit(jax.vmap(lambda c: al.minimize(chain, jnp.zeros(210), args=(c,)).x))
    split = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("data",)), jax.P("data"))
    centres = jax.ShapeDtypeStruct((jax.device_count(), 210), float, sharding=split)
    assert "callback" not in jax.export.export(solve, platforms=["cuda"])(centres).mlir_module()
