import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._solve.semi_infinite.peaks import find_peaks, unit_grid
from benchmarks.published import SEMI_INFINITE
from tests.problems import METHODS, name_of


@pytest.mark.parametrize("problem", SEMI_INFINITE, ids=name_of)
@pytest.mark.parametrize("method", [al.PrimalDual(), al.SmoothedSIP()], ids=name_of)
@pytest.mark.slow
def test_published_optima_hold_on_a_million_points(problem, method):
    solution = al.minimize(
        problem.f, problem.starts[0], **problem.constraints, method=method, tol=1e-6
    )
    constraint = problem.constraints["semi_infinite"]
    grid = unit_grid(10**6, 1) if constraint.lower.size == 1 else unit_grid(1000, 2)
    assert solution.success and abs(solution.fun - problem.fun) <= 1e-5
    assert jax.jit(jax.vmap(constraint.g, (None, 0)))(solution.x, constraint.at(grid)).max() <= 1e-6


@pytest.mark.parametrize("problem", [SEMI_INFINITE[k] for k in (0, 3, 4)], ids=name_of)
@pytest.mark.slow
def test_a_pattern_search_reaches_the_default_tolerance(problem):
    options = problem.constraints | {"method": al.PatternSearchNCP(), "compile": "all"}
    solution = al.minimize(problem.f, problem.starts[0], **options)
    assert solution.success and solution.tol == 1e-8 and abs(solution.fun - problem.fun) <= 1e-7


def half_plane(x, t):
    return x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1


def towards(x):
    return -3 * x[0] - 4 * x[1]


@pytest.mark.parametrize(
    "method", [*METHODS[:6], al.SmoothedSIP("softplus"), al.SmoothedSIP("exponential")], ids=name_of
)
def test_every_method_finds_the_active_t_and_its_multiplier(method):
    tol = 1e-6
    constraint = al.SemiInfinite(half_plane, 0, 3)
    solution = al.minimize(towards, [0, 0], semi_infinite=constraint, method=method, tol=tol)
    assert solution.success and abs(solution.fun + 5) < 10 * tol
    t, multipliers = solution.semi_infinite[0].active()
    assert_allclose([t, multipliers], [[np.arctan2(4, 3)], [5]], atol=tol**0.5)


def test_a_narrow_peak_among_broad_ones_with_a_warm_start():
    def g(x, t):
        return 0.5 * jnp.sin(60 * t) + 2 * jnp.exp(-(((t - np.pi / 6) / 2e-4) ** 2)) - x

    constraint = al.SemiInfinite(g, 0, 1)
    solution = al.minimize(jnp.sum, 0.0, semi_infinite=constraint)
    assert solution.success and abs(solution.x - 2) < 1e-5
    again = al.minimize(jnp.sum, 0.0, semi_infinite=constraint, warm_start=solution)
    assert again.success and again.stats.steps < solution.stats.steps / 2


@pytest.mark.slow
def test_several_constraints_of_several_components_in_three_dimensions():
    """The best constant to approximate t² on [0, 1], and the height of a dome."""
    band = al.SemiInfinite(lambda x, t: jnp.array([1.0, -1]) * (t**2 - x[0]) - x[1], 0, 1)
    centre = np.array([0.31, -0.47, 0.113])
    dome = al.SemiInfinite(
        lambda x, t: 2 - jnp.sum((t - centre) ** 2) - 9 * (t[0] + t[1] + 0.16) ** 2 - x[2],
        -np.ones(3),
        1,
    )
    solution = al.minimize(lambda x: x[1] + x[2], np.zeros(3), semi_infinite=[band, dome])
    assert_allclose(solution.x, [0.5, 0.5, 2], atol=1e-7)
    assert_allclose(solution.semi_infinite[0].t[:, 0], [1, 0], atol=1e-6)
    assert_allclose(solution.semi_infinite[1].active()[0], [centre], atol=1e-3)


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.slow
def test_in_a_multistart(compile):
    runs = al.multistart(
        towards,
        5,
        bounds=(-2 * np.ones(2), 2),
        semi_infinite=al.SemiInfinite(half_plane, 0, 3),
        tol=1e-6,
        compile=compile,
    )
    assert runs.solutions.success.all()
    assert_allclose(runs.solutions.fun, -5, atol=1e-5)


def test_a_nan_between_the_nodes_counts_as_a_violation():
    peaks = find_peaks(
        lambda t: jnp.where(jnp.abs(t - 0.4) < 0.01, jnp.nan, -1.0),
        jnp.zeros(1),
        101,
        2,
        has_second=False,
    )
    assert peaks.height[0, 0] == np.inf


SPIKES = {
    "bell": lambda away: jnp.exp(-jnp.sum(away**2)),
    "resonance": lambda away: 1 / (1 + jnp.sum(away * away)),
    "tent": lambda away: jnp.maximum(1 - jnp.abs(away).sum(), 0),
}


@pytest.mark.parametrize(
    ("shape", "centre"), [("bell", [0.37312]), ("resonance", [0.81234]), ("tent", [0.3712, 0.6543])]
)
def test_a_spike_that_no_sample_touches(shape, centre, dtype):
    """It stands 1 high on a slope, so the least x is 1 above that slope."""
    centre, width = np.array(centre), 1e-5 if len(centre) == 1 else 2e-4

    def below(x, t):
        return SPIKES[shape]((t - centre) / width) + jnp.sum(t) / 10 - x

    box = al.SemiInfinite(below, np.zeros_like(centre), np.ones_like(centre))
    found = al.minimize(lambda x: x, 0.0, semi_infinite=box)
    assert found.success and abs(found.x - 1 - centre.sum() / 10) < 1e-3
