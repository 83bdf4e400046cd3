"""A success is a minimum, and a minimum is a success, where the stopping test alone would err."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.stats import gamma

import alfamily as al
from tests.problems import METHODS, WAYS, name_of, solve_from

DESIGN = np.random.default_rng(0).normal(size=(200, 3))
WEIGHTS = np.array([1, -2, 0.5])


def close(dtype):
    return 2e-3 if dtype == np.float32 else 1e-6


@pytest.mark.slow
def test_a_steep_argument_far_from_its_kink_does_not_move_the_answer(dtype):
    worst = lambda x, steep: jnp.max(jnp.stack([x[0] - 1, x[1] - 1, steep * (x.sum() - 10)]))
    for steep in (1.0, 1e4, 1e7):
        found = al.minimize(lambda x, _: -x.sum(), jnp.zeros(2), ineq=worst, args=(steep,))
        assert found.success
        assert_allclose(found.x, 1, atol=close(dtype))


def test_a_kink_has_the_width_of_where_the_solve_ends(dtype):
    f = lambda x: jnp.abs(jnp.exp(x[0]) - jnp.exp(x[1])) + (x[0] - 0.2) ** 2 + (x[1] + 0.2) ** 2
    for start in (1.0, 10.0):
        found = al.minimize(f, jnp.array([start, start - 0.5]))
        assert found.success and abs(found.fun - 0.08) < close(dtype)


@pytest.mark.parametrize(
    "relu", [jax.nn.relu, lambda a: jnp.where(a > 0, a, 0)], ids=["relu", "where"]
)
@pytest.mark.slow
def test_a_fit_leaves_the_foot_of_a_relu_in_any_units(relu, dtype):
    f = lambda w, seen: jnp.mean((relu(DESIGN @ w) - seen) ** 2)
    for unit in (1, 1e3, 1e5):
        found = al.minimize(f, jnp.zeros(3), args=(unit * np.maximum(DESIGN @ WEIGHTS, 0),))
        assert found.success
        assert_allclose(found.x / unit, WEIGHTS, atol=close(dtype))


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_constant_in_f_does_not_make_a_peak_a_minimum(hessian, dtype):
    f = lambda x, constant: constant + jnp.sum(x**2 - jnp.maximum(x, -x))
    for constant in (0.0, 1e3, 1e5 if dtype == np.float32 else 1e12):
        found = al.minimize(f, jnp.zeros(3), args=(constant,), hessian=hessian)
        assert found.success
        assert_allclose(np.abs(found.x), 0.5, atol=close(dtype))


@pytest.mark.slow
def test_a_ridge_does_not_press_a_point_against_a_bound(dtype):
    """The second generator's table ends at its bound. There it is dearer than the first one."""
    power, costs = np.array([0.0, 100, 200]), np.array([[0.0, 1000, 3500], [0, 1000, 4100]])
    f = lambda p: jax.vmap(jnp.interp, (0, None, 0))(p, power, costs).sum()
    for limits in ({"bounds": (0, 200)}, {"ineq": lambda p: (-p, p - 200)}):
        found = al.minimize(f, jnp.array([190.0, 200]), eq=lambda p: p.sum() - 390, **limits)
        assert found.success
        assert_allclose(found.x, [200, 190], rtol=close(dtype))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_the_foot_of_a_hidden_kink_that_leads_downhill_is_left(way):
    hidden = jax.custom_jvp(lambda a: jnp.maximum(a, 0))
    hidden.defjvp(lambda a, change: (hidden(*a), (a[0] > 0) * change[0]))
    for found in solve_from(way, lambda x: jnp.sum((hidden(x) - 1) ** 2), [[0.0], [-0.5]]):
        assert found.success and abs(found.x[0] - 1) < 1e-6


def test_a_kink_that_cannot_be_rounded_off_is_named_and_the_best_point_kept(dtype, tmp_path):
    def f(x):
        again = lambda now: (now[0] + 1, jnp.abs(now[1]))
        return lax.while_loop(lambda now: now[0] < 1, again, (0, x[0] - 0.3))[1] + x[1] ** 2

    found = al.minimize(f, jnp.array([2.0, 1]), history=True)
    assert found.status == al.Status.STALLED and found.stats.steps < 300
    assert "rounded off, in: abs." in found.message
    assert abs(found.x[0] - 0.3) < close(dtype) and found.fun <= np.nanmin(found.history.fun) + 1e-3
    al.save(tmp_path / "found", found)
    assert al.load(tmp_path / "found").message == found.message


@pytest.mark.parametrize("algebra", ["dense", "sparse", "matrix_free"])
@pytest.mark.slow
def test_a_saddle_point_where_a_slack_row_has_no_hessian(algebra, dtype):
    ball = lambda x: jnp.sum(jnp.abs(x) ** 1.5) - 1
    found = al.minimize(lambda x: x[0] * x[1], jnp.zeros(2), ineq=ball, linear_algebra=algebra)
    assert found.success and abs(found.fun + 0.5 ** (4 / 3)) < close(dtype)


@pytest.mark.parametrize(
    "options",
    [{"bounds": (0, None)}, {"bounds": (0, None), "hessian": "bfgs"}, {"ineq": lambda p: -p}],
    ids=["bounds", "bfgs", "rows"],
)
def test_a_rate_that_the_barrier_drives_onto_a_plateau_comes_back(options, dtype):
    minutes, answer = np.array([0.0, 60, 180, 360, 720, 1440]), np.array([0.05, 1, 0.003])
    level = lambda p: p[0] + (p[1] - p[0]) * jnp.exp(-p[2] * minutes)
    seen = level(answer)
    found = al.minimize(
        lambda p: jnp.sum((level(p) - seen) ** 2), jnp.array([0, 1, 0.2]), **options
    )
    assert found.success
    assert_allclose(found.x, answer, rtol=10 * close(dtype))


def test_a_flat_valley_is_followed_to_its_end(dtype):
    """Its slope is within the stopping test all the way."""
    slope = 2e-5 if dtype == np.float32 else 2e-9
    f = lambda x: (x[0] - x[1]) ** 2 + slope * (x.sum() - 2000) ** 2 / 4000
    found = al.minimize(f, jnp.ones(2))
    assert found.success and found.fun < f(jnp.ones(2)) / 10


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_start_so_near_the_answer_that_f_cancels_to_zero(method, dtype):
    def f(x):
        return 1e3 * jnp.sum(1 - jnp.cos(x))

    start = np.array([1, -2], dtype) * np.finfo(dtype).eps ** 0.75
    assert f(start) == 0
    found = al.minimize(f, start, bounds=(-1, 2), method=method)
    assert found.success
    assert_allclose(found.x, 0, atol=float(found.tol) / 100)


def test_a_close_fit_whose_residuals_cancel_reaches_its_answer():
    """NIST's Misra1a, and its certified values."""
    pressure = [
        77.6,
        114.9,
        141.1,
        190.8,
        239.9,
        289,
        332.8,
        378.4,
        434.8,
        477.3,
        536.8,
        593.1,
        689.1,
        760,
    ]
    volume = [
        10.07,
        14.73,
        17.94,
        23.93,
        29.61,
        35.18,
        40.02,
        44.82,
        50.76,
        55.05,
        61.01,
        66.4,
        75.47,
        81.78,
    ]
    f = lambda b: jnp.sum(
        (b[0] * (1 - jnp.exp(-b[1] * np.array(pressure))) - np.array(volume)) ** 2
    )
    for start in ([500, 1e-4], [250, 5e-4]):
        found = al.minimize(f, start)
        assert found.success and found.stats.steps < 60
        assert_allclose(found.x, [238.94212918, 5.5015643181e-4], rtol=1e-8)


def test_seeded_close_fits(dtype):
    random, times = np.random.default_rng(1), np.linspace(50, 800, 14)
    misfit = lambda b, seen, xp=jnp: b[0] * (1 - xp.exp(-b[1] * times)) - seen
    seen = misfit([240, 5e-4], 0, np)[None] + 0.1 * random.normal(size=(20, 14))
    f, start = lambda b, seen: jnp.sum(misfit(b, seen) ** 2), jnp.array([250, 5e-4])
    found = al.sweep(f, start, args=(seen,))
    best = [least_squares(misfit, [240, 5e-4], x_scale="jac", args=(each, np)).x for each in seen]
    assert found.success.all()
    assert_allclose(found.x, best, rtol=10 * close(dtype))


@pytest.mark.slow
def test_the_largest_eigenvalue_is_least_where_it_is_tied(dtype):
    """It is at least the mean of the first three diagonal entries, which is 1."""

    def f(x, terms):
        return jnp.linalg.eigvalsh(np.diag([1.0, 1, 1, 0, -2]) + jnp.tensordot(x, terms, 1))[-1]

    for seed in range(50):  # about one in twenty lands on an exact tie, where the Hessian is NaN
        terms = np.random.default_rng(seed).normal(size=(4, 5, 5))
        terms += terms.transpose(0, 2, 1)
        terms[:, 0, 0] -= np.trace(terms[:, :3, :3], axis1=1, axis2=2)
        found = al.minimize(f, jnp.ones(4), args=(terms,), compile="functions")
        assert found.success and abs(found.fun - 1) < close(dtype), seed


def test_an_angle_is_least_where_arccos_has_no_slope(dtype):
    goal = np.array([np.cos(0.8), np.sin(0.8)])
    angle = lambda q: jnp.arccos(jnp.clip(goal @ jnp.stack([jnp.cos(q), jnp.sin(q)]), -1, 1))
    found = al.minimize(lambda q: angle(q) ** 2, 0.0)
    assert found.success and abs(found.x - 0.8) < close(dtype)


def test_a_stall_short_of_the_answer_is_no_success(dtype):
    """The slope is wrong by a constant, so at the start it points uphill."""
    f = lambda x: jnp.sum((x - 1) ** 2 + 3 * (x - lax.stop_gradient(x)))
    assert al.minimize(f, jnp.zeros(2)).status == al.Status.STALLED


def test_a_maximum_is_no_success_if_there_are_no_steps_to_leave_it():
    circle = lambda x: x @ x - 1
    found = al.minimize(lambda x: x[0], [1, 0], eq=circle)
    assert found.success and abs(found.fun + 1) < 1e-7
    for steps in range(1, int(found.stats.steps)):
        cut_short = al.minimize(lambda x: x[0], [1, 0], eq=circle, max_steps=steps)
        assert not cut_short.success or cut_short.fun < -0.99


def test_noise_along_a_flat_direction_is_no_fall(dtype):
    """Only the sum of the last two variables matters, and the terms of f cancel to 1 in 10,000."""
    sample = np.random.default_rng(2).gamma(1780, 1 / 1385, (8, 200))

    def f(p, sample):
        shape, rate = p[0], p[1] + p[2]
        logs = shape * jnp.log(rate) - lax.lgamma(shape) + (shape - 1) * jnp.log(sample)
        return jnp.sum(rate * sample - logs)

    found = al.sweep(f, jnp.ones(3), args=(sample,), bounds=(0, 1e4))
    assert found.success.all()
    assert_allclose(
        found.x[:, 0], [gamma.fit(each, floc=0)[0] for each in sample], rtol=20 * close(dtype)
    )


@pytest.mark.parametrize("count", [3, 4, 6])
def test_a_product_of_zeros_falls_for_some_signs(count, dtype):
    found = al.minimize(lambda x: (jnp.prod(x[:count]) - 1) ** 2, jnp.zeros(count + 2))
    assert found.success and found.fun < close(dtype)
