"""Fits, beside closed forms, published values and SciPy's `least_squares`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import curve_fit, least_squares

import alfamily as al
from tests.problems import METHODS, WAYS, name_of, solve_from

RANDOM = np.random.default_rng(0)
TIMES = np.linspace(0, 4, 40)
SEEN = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.03 * RANDOM.normal(size=40)
DESIGN, OBSERVED = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12)
BEST, COVARIANCE = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, TIMES, SEEN)


def decay(p, seen=SEEN):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - seen


def linear(x, observed=OBSERVED):
    return DESIGN @ x - observed


def close(dtype):
    return 1e-3 if dtype == np.float32 else 1e-6


@pytest.mark.parametrize(
    "way", [*WAYS[:2], *(pytest.param(w, marks=pytest.mark.slow) for w in WAYS[2:])]
)
def test_a_fit_and_its_covariance(way, dtype):
    for fit in solve_from(way, al.LeastSquares(decay), [[1.0, 1, 0], [5.0, 0.1, 1]]):
        assert fit.success and fit.x.dtype == fit.covariance().dtype == dtype
        assert (fit.stats.hessian, fit.stats.hessian_evaluations) == ("gauss_newton", 0)
        assert_allclose(fit.x, BEST, rtol=close(dtype))
        assert_allclose(fit.fun, np.sum(decay(BEST) ** 2) / 2, rtol=close(dtype))
        assert_allclose(fit.covariance(), COVARIANCE, rtol=10 * close(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method(method):
    fit = al.minimize(al.LeastSquares(decay), np.ones(3), method=method)
    assert fit.success
    assert_allclose(fit.x, BEST, rtol=1e-5)
    assert_allclose(fit.covariance(), COVARIANCE, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_is_scipys(loss, dtype):
    seen = SEEN + 3 * (np.arange(40) % 7 == 3)
    fit = al.minimize(al.LeastSquares(decay, loss, scale=0.1), np.ones(3), args=seen)
    with jax.enable_x64(True):
        options = {"loss": loss, "f_scale": 0.1, "args": (seen,), "ftol": 1e-14, "xtol": 1e-14}
        peer = least_squares(decay, np.ones(3), **options)
    assert fit.success
    assert_allclose(fit.x, peer.x, rtol=close(dtype))
    assert_allclose(fit.fun, peer.cost, rtol=close(dtype))


@pytest.mark.slow
def test_robust_standard_errors_match_the_scatter_of_many_fits():
    seen = np.asarray(decay(BEST, 0)) + 0.02 * np.random.default_rng(1).standard_t(2, (2000, 40))
    fits = al.sweep(al.LeastSquares(decay, "huber", 0.03), BEST, args=seen)
    variances = np.diagonal(fits.covariance(), axis1=1, axis2=2)
    assert_allclose(variances.mean(axis=0) ** 0.5, np.std(fits.x, axis=0), rtol=0.1)


@pytest.mark.parametrize(
    "algebra",
    ["dense", *(pytest.param(a, marks=pytest.mark.slow) for a in ("sparse", "matrix_free"))],
)
def test_large_residuals_do_not_make_it_crawl(algebra):
    """Brown and Dennis's function, on which plain Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = al.minimize(al.LeastSquares(residuals), [25, 5, -5, -1], linear_algebra=algebra)
    assert fit.success and fit.stats.steps < 60
    assert_allclose(2 * fit.fun, 85822.2, rtol=1e-6)


@pytest.mark.parametrize("algebra", ["dense", pytest.param("sparse", marks=pytest.mark.slow)])
def test_the_covariance_is_along_the_active_constraints(algebra, dtype):
    def model(x):
        return al.Values({"r": linear(x)}, eq=x[0] + 2 * x[1] - 1, ineq=x[0] - 50, aux=2 * x)

    bounds = np.array([-9, -9, 2.0]), None
    fit = al.minimize(al.LeastSquares(model), np.zeros(3), bounds=bounds, linear_algebra=algebra)
    basis, corner = null_space([[1, 2, 0], [0, 0, 1]]), np.array([1, 0, 2.0])
    along, (squares,), *_ = np.linalg.lstsq(DESIGN @ basis, OBSERVED - DESIGN @ corner)
    assert_allclose(fit.aux / 2, corner + basis @ along, atol=close(dtype))
    expected = squares / 11 * basis @ basis.T / np.sum((DESIGN @ basis) ** 2)
    assert_allclose(fit.covariance(), expected, rtol=close(dtype), atol=1e-9)


def test_what_is_not_determined_is_nan(dtype):
    fit = al.minimize(al.LeastSquares(lambda x: linear(x[:3].at[0].add(x[3]))), np.zeros(4))
    with pytest.warns(UserWarning, match=r"do not determine the variables at \[0 3\]"):
        found = np.asarray(fit.covariance())
    assert fit.success and np.isnan(found[[0, 3]]).all()
    expected = 2 * fit.fun / 9 * np.linalg.inv(DESIGN.T @ DESIGN)[1:, 1:]
    assert_allclose(found[1:3, 1:3], expected, rtol=close(dtype))


@pytest.mark.slow
def test_a_failed_fit_has_no_covariance():
    with pytest.warns(UserWarning, match="did not succeed"):
        found = al.minimize(al.LeastSquares(decay), np.ones(3), max_steps=1).covariance()
    assert np.isnan(found).all()


@pytest.mark.slow
def test_a_huge_covariance_is_refused():
    fit = al.minimize(al.LeastSquares(lambda x: (x - 1, jnp.diff(x))), np.zeros(20_000))
    assert fit.success and fit.stats.linear_algebra == "sparse"
    with pytest.raises(ValueError, match="too large to form"):
        fit.covariance()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_saddle_point_is_left(start):
    """From a start with two equal terms, every step keeps them equal."""
    seen = np.exp(-0.5 * TIMES) + np.exp(-3 * TIMES)
    model = al.LeastSquares(lambda k: jnp.exp(-np.c_[TIMES] * k[None] ** 2).sum(1) - seen)
    assert_allclose(np.sort(al.minimize(model, np.full(2, start)).x ** 2), [0.5, 3], rtol=1e-6)


@pytest.mark.slow
def test_a_symmetry_does_not_lead_to_a_saddle_point(dtype):
    """At x[0] = 0, JᵀJ is positive definite and the Hessian is not."""
    model = al.LeastSquares(lambda x: (x[0], x[0] ** 2 - 2.5, x[1] - 1))
    assert_allclose(abs(al.minimize(model, np.zeros(2)).x), [2**0.5, 1], rtol=close(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_model_with_one_mode_and_no_second_derivative(mode):
    def exp(a):
        return jax.pure_callback(np.exp, a, a, vmap_method="expand_dims")

    if mode == "forward":
        own = jax.custom_jvp(exp)
        own.defjvp(lambda a, t: (exp(*a), exp(*a) * t[0]))
    else:
        own = jax.custom_vjp(exp)
        own.defvjp(lambda a: (exp(a), exp(a)), lambda kept, t: (kept * t,))
    fit = al.minimize(
        al.LeastSquares(lambda p: p[0] * own(-p[1] * TIMES) + p[2] - SEEN), np.ones(3)
    )
    assert fit.success and fit.stats.hessian == "gauss_newton"
    assert_allclose(fit.covariance(), COVARIANCE, rtol=1e-5)


@pytest.mark.slow
def test_a_kink_in_the_model():
    seen = 1 + 2 * np.maximum(TIMES - 1.5, 0)
    model = al.LeastSquares(lambda p: p[0] + p[1] * jnp.maximum(TIMES - p[2], 0) - seen)
    fit = al.minimize(model, np.array([0, 1, 2.5]))
    assert fit.success
    assert_allclose(fit.x, [1, 2, 1.5], atol=1e-6)


@pytest.mark.slow
def test_curved_constraints_and_one_with_a_kink():
    fit = al.LeastSquares(lambda x: x - np.array([3, -4, 0.5]))
    on_sphere = al.minimize(fit, np.ones(3), eq=lambda x: x @ x - 1)
    assert on_sphere.stats.steps < 15
    assert_allclose(on_sphere.x, np.array([3, -4, 0.5]) / 25.25**0.5, atol=1e-7)
    expected = on_sphere.fun * 2 * (np.eye(3) - np.outer(on_sphere.x, on_sphere.x))
    assert_allclose(on_sphere.covariance(), expected, rtol=1e-6)
    sparse = al.minimize(fit, np.zeros(3), ineq=lambda x: jnp.abs(x).sum() - 2)
    assert sparse.success
    assert_allclose(sparse.x, [0.5, -1.5, 0], atol=1e-6)


@pytest.mark.slow
def test_derivatives_have_the_whole_hessian(dtype):
    def answer(seen, scale, plain=False):
        def cost(p):
            return scale**2 * jnp.sum(jnp.log1p((decay(p, seen) / scale) ** 2)) / 2

        f = cost if plain else al.LeastSquares(lambda p: decay(p, seen), "cauchy", scale)
        return al.minimize(f, jnp.asarray(BEST, dtype)).x[1]

    given = jnp.asarray(SEEN, dtype), jnp.asarray(0.05, dtype)
    found, expected = (jax.grad(answer, (0, 1))(*given, plain) for plain in (False, True))
    assert_allclose(
        np.hstack(found), np.hstack(expected), rtol=10 * close(dtype), atol=close(dtype)
    )


@pytest.mark.slow
def test_under_jit_and_vmap_and_the_covariance_has_no_derivative():
    def fit(observed):
        return al.minimize(al.LeastSquares(linear), jnp.zeros(3), args=observed)

    found = jax.jit(jax.vmap(lambda a: fit(a).covariance()))(np.outer([1, 2], OBSERVED))
    one = np.linalg.lstsq(DESIGN, OBSERVED)[1] / 9 * np.linalg.inv(DESIGN.T @ DESIGN)
    assert_allclose(found, [one, 4 * one])
    assert np.isnan(jax.grad(lambda a: fit(a).covariance()[0, 0])(OBSERVED)).all()
    assert_allclose(jax.jacrev(lambda a: fit(a).x)(OBSERVED), np.linalg.pinv(DESIGN))


@pytest.mark.slow
@pytest.mark.parametrize("algebra", ["dense", "sparse"])
def test_a_saved_fit_keeps_its_covariance_and_starts_another(algebra, tmp_path):
    solver = al.Solver(al.LeastSquares(decay), np.ones(3), args=SEEN, linear_algebra=algebra)
    al.save(tmp_path / "fit", fit := solver.solve())
    loaded = al.load(tmp_path / "fit")
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    assert_array_equal(loaded.covariance(), fit.covariance())
    again = solver.solve(args=SEEN + 0.01, warm_start=loaded)
    assert again.stats.steps <= 2 and "gauss_newton, because" in solver.describe()
    assert_allclose(again.x, BEST + np.array([0, 0, 0.01]), rtol=1e-6)


@pytest.mark.slow
def test_a_search_finds_the_frequency():
    model = al.LeastSquares(lambda p: p[0] * jnp.sin(p[1] * TIMES) - 2 * np.sin(11 * TIMES) + 1e-3)
    runs = al.basin_hopping(model, bounds=([0.1, 0.1], [5, 20]), target=1e-3)
    assert_allclose(runs.best.x, [2, 11], rtol=1e-3)
    assert np.all(np.diag(runs.best.covariance()) < 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_linear_fit_in_any_units_takes_few_steps(size):
    fit = al.minimize(al.LeastSquares(linear), np.ones(3), args=size * OBSERVED)
    assert fit.success and fit.stats.steps < 15
    assert_allclose(fit.x, size * np.linalg.lstsq(DESIGN, OBSERVED)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: al.LeastSquares(SEEN), "residuals must be a function"),
        (lambda: al.LeastSquares(decay, "linear"), "loss must be one of"),
        (lambda: al.LeastSquares(decay, scale=0), "scale must be a positive"),
        (lambda: al.minimize(al.LeastSquares(lambda x: None), 1.0), "`return` missing"),
        (lambda: al.minimize(al.LeastSquares(lambda x: x * 1j), 1.0), "residuals must return real"),
        (lambda: al.minimize(jnp.square, 1.0).covariance(), "Only a fit"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_scale_far_below_the_noise_gives_no_standard_errors(loss, dtype):
    t = np.linspace(0, 10, 50)
    seen = 2000 * t + np.random.default_rng(0).normal(0, 1000, t.size)
    fit = al.minimize(al.LeastSquares(lambda p: p[0] * t + p[1] - seen, loss), jnp.ones(2))
    with pytest.warns(UserWarning, match="far below the size of the noise"):
        assert fit.success and np.isnan(fit.covariance()).all()


def test_an_answer_on_a_kink_has_no_standard_errors(dtype):
    design = np.random.default_rng(0).normal(size=(40, 3))
    misfit = al.LeastSquares(lambda p: design @ (p - np.array([2, 1.5, 0.1])))
    fit = al.minimize(misfit, jnp.zeros(3), ineq=lambda p: jnp.abs(p).sum() - 2)
    with pytest.warns(UserWarning, match="on a kink"):
        assert fit.success and np.isnan(fit.covariance()).all()
