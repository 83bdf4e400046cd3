"""A success is at the known answer, in any units, after any shift and on any mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import METHODS, name_of
from tests.solve import known_answers
from tests.solve.known_answers import FAMILIES, in_other_units

# One cone's entries and one pair's sides share a scale, so mixed units there may be refused.
MAY_FAIL_IN_MIXED_UNITS = {"matrix", "contact", "lasso"}


def close(dtype):
    return 1e-2 if dtype == np.float32 else 1e-5


def outcomes(family, decades, shift, dtype, seeds, **options):
    for seed in seeds:
        random = np.random.default_rng(seed)
        solution, error = in_other_units(family(random), random, decades, shift, dtype, **options)
        assert not solution.success or error < close(dtype), (seed, decades, shift, error)
        yield bool(solution.success)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_rows_variables_and_f_in_other_units(family, dtype):
    assert all(outcomes(family, 2, 0, dtype, range(3)))
    successes = [
        *outcomes(family, 6, 0, dtype, range(3)),
        *outcomes(family, 6, 30, dtype, range(3)),
    ]
    assert (any if family.__name__ in MAY_FAIL_IN_MIXED_UNITS else all)(successes)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
@pytest.mark.parametrize("family", ["quadratic", "sphere", "valley", "rod"])
def test_the_other_methods_have_the_same_test(family, method):
    family, dtype = getattr(known_answers, family), np.dtype(np.float64)
    for decades in (0, 3):
        list(outcomes(family, decades, 0, dtype, range(2), method=method, max_steps=100))


@pytest.mark.parametrize("cells", [60, 400, 5000])
def test_a_rod_on_a_finer_mesh(cells, dtype):
    assert all(outcomes(lambda random: known_answers.rod(random, cells), 0, 0, dtype, [0]))


@pytest.mark.parametrize("distance", [1.0, 1e-6])
@pytest.mark.parametrize("way", ["plain", "jit"])
def test_a_cart_whose_rows_are_each_nearly_met_at_the_start(distance, way, dtype):
    """From rest to rest in one second, by Euler's rule."""
    n = 500

    def moves(z, distance):
        p, v, u = z["p"], z["v"], z["u"]
        return jnp.diff(p) - v[:-1] / n, jnp.diff(v) - u / n, p[0], v[0], p[-1] - distance, v[-1]

    def solve(distance):
        start = {"p": jnp.linspace(0, distance, n + 1), "v": jnp.zeros(n + 1), "u": jnp.zeros(n)}
        return al.minimize(lambda z, _: jnp.mean(z["u"] ** 2), start, eq=moves, args=(distance,))

    found = (jax.jit(solve) if way == "jit" else solve)(distance)
    assert found.success
    assert_allclose(found.fun, 12 * distance**2 * n**2 / (n**2 - 1), rtol=close(dtype) / 10)


@pytest.mark.parametrize("size", [1e-3, 1e-5, 1e-9])
def test_a_decay_that_is_far_smaller_than_the_start(size, dtype):
    t = np.linspace(0, 4, 40)
    misfit = lambda p, seen: p[0] * jnp.exp(-p[1] * t) - seen
    fit = al.minimize(al.LeastSquares(misfit), jnp.ones(2), args=(size * np.exp(-0.7 * t),))
    assert fit.success
    assert_allclose(fit.x, [size, 0.7], rtol=close(dtype) / 10)


@pytest.mark.parametrize("limit", ["bound", "cone"])
def test_an_answer_far_below_tol_beside_a_pole(limit, dtype):
    steep = 1e6 if dtype == np.float32 else 1e10
    given = (
        {"bounds": (0, None)} if limit == "bound" else {"ineq": lambda x: al.Semidefinite(x[None])}
    )
    found = al.minimize(lambda x: steep * x[0] - jnp.log(x[0]), jnp.ones(1), **given)
    assert found.success
    assert_allclose(steep * found.x, 1, rtol=close(dtype))


def test_a_start_just_outside_a_cone_where_f_is_steep(dtype):
    inside = lambda x: (al.Semidefinite(x[None]), x - 1)
    found = al.minimize(lambda x: -jnp.log(jnp.abs(x[0])), jnp.array([-1e-6]), ineq=inside)
    assert found.success and abs(found.x[0] - 1) < close(dtype)


@pytest.mark.parametrize("cone", ["norm", "matrix"])
@pytest.mark.parametrize("kind", ["sum", "fit", "part"])
def test_an_answer_inside_a_cone_where_f_and_every_multiplier_are_zero(kind, cone, dtype):
    used = slice(1 if kind == "part" else 3)
    misfit = lambda x, target: (x - target)[used]
    f = al.LeastSquares(misfit) if kind == "fit" else lambda *given: jnp.sum(misfit(*given) ** 2)
    inside = {
        "norm": lambda x, _: al.SecondOrderCone(x[0], x[1:]),
        "matrix": lambda x, _: al.Semidefinite(jnp.array([[x[0], x[1]], [x[1], x[0] + x[2]]])),
    }[cone]
    for target in np.random.default_rng(0).uniform([4, -2, -2], [8, 2, 2], (8, 3)):
        found = al.minimize(f, jnp.zeros(3), ineq=inside, args=(target,))
        assert found.success
        assert_allclose(found.x[used], target[used], atol=close(dtype) / 10)


@pytest.mark.parametrize(
    ("kind", "degree", "ends"),
    [("sum", 6, (280, 320)), ("sum", 7, (1990, 2020)), ("fit", 8, (1990, 2020))],
)
def test_a_polynomial_that_is_beyond_the_arithmetic_is_not_claimed(kind, degree, ends, dtype):
    t, unit = np.linspace(*ends, 30), np.linspace(-1, 1, 30)
    misfit = lambda p, t, seen: jnp.polyval(p, t) - seen
    f = al.LeastSquares(misfit) if kind == "fit" else lambda *at: jnp.sum(misfit(*at) ** 2) / 2
    for seed in (1, 2):
        random = np.random.default_rng(seed)
        if seed == 1:
            seen = np.polyval(random.normal(size=degree + 1), unit)
        else:
            seen = np.exp(unit * random.uniform(0.3, 2))
        seen += random.normal(0, 0.005, t.size)
        least = np.sum((np.polynomial.Polynomial.fit(t, seen, degree)(t) - seen) ** 2) / 2
        found = al.minimize(f, jnp.zeros(degree + 1), args=(t, seen))
        assert not found.success or abs(found.fun / least - 1) < 0.05


@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize("kind", ["fit", "sum"])
def test_a_polynomial_in_kelvin_is_fitted_or_refused(degree, kind, dtype):
    t = np.linspace(280, 320, 30)
    seen = np.polyval(np.linspace(0.4, 1, degree + 1), t / 20 - 15)
    seen += np.random.default_rng(degree).normal(0, 0.005, t.size)
    least = np.sum((np.polynomial.Polynomial.fit(t, seen, degree)(t) - seen) ** 2) / 2
    misfit = lambda p: jnp.polyval(p, t) - seen
    f = al.LeastSquares(misfit) if kind == "fit" else lambda p: jnp.sum(misfit(p) ** 2) / 2
    found = al.minimize(f, jnp.zeros(degree + 1))
    assert found.success or degree > (3 if dtype == np.float32 else 4)
    if found.success:
        assert_allclose(found.fun, least, rtol=0.1 if dtype == np.float32 else 1e-4)
    else:
        assert dtype == np.float64 or "float64" in found.message
