import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al
from alfamily._entry.starts import draw
from tests.problems import HS71, HS71_FUN, compilations, distance, hs71, in_ball

BOX = (np.full(2, -5.0), 5)
# Himmelblau's four minima, tilted so that their values differ.
MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + 1e-4 * x[0]


def test_distinct_minima_best_first(capsys):
    runs = al.multistart(himmelblau, 300, key=jax.random.key(0), bounds=BOX, progress=True)
    minima = runs.distinct()
    assert_allclose([m.x for m in minima], MINIMA, atol=1e-4)
    assert sum(m.count for m in minima) == 300 and runs.best.fun == minima[0].fun
    assert "300 CONVERGED" in repr(runs) and "300/300" in capsys.readouterr().err
    assert len(runs.distinct(by="fun", tol=10)) == 1


@pytest.mark.parametrize("compile", ["auto", "all"])
@pytest.mark.slow
def test_another_number_of_starts_compiles_nothing_and_changes_no_answer(compile):
    starts = np.random.default_rng(0).uniform(-5, 5, (9000, 2))
    few = al.multistart(himmelblau, starts[:7], bounds=BOX, compile=compile)
    with compilations() as compiled:
        many = al.multistart(himmelblau, starts, bounds=BOX, compile=compile)
        assert many.best.success and many.solutions.success.shape == (9000,)
    assert not compiled
    assert_array_equal(np.asarray(many.solutions.x)[:7], few.solutions.x)


def test_a_nan_start_spoils_no_other_and_a_saddle_is_left():
    starts = np.array([[3, 2.1], [np.nan, 0], [-0.270845, -0.923039], [-3, 3]])
    found = al.multistart(himmelblau, starts, bounds=BOX).solutions
    assert list(found.status) == [0, al.Status.NOT_FINITE, 0, 0]
    assert found.fun[2] < 1e-3 and found[1].message.startswith("x0")


def test_with_no_success_the_best_is_the_least_infeasible():
    runs = al.multistart(
        himmelblau, np.array([[np.nan, 0], [0, 0], [3, 2.2]]), bounds=BOX, max_steps=0
    )
    assert not runs.best.success and runs.distinct() == []
    assert_allclose(runs.best.x, [3, 2.2])


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.slow
def test_lanes_agree_with_single_solves(compile):
    starts = np.random.default_rng(1).uniform(1, 5, (1500, 4))  # enough for the tuned kernel
    runs = al.multistart(hs71, starts, **HS71, compile=compile)
    assert runs.solutions.success.all()
    assert_allclose(runs.best.fun, HS71_FUN, atol=1e-6)
    for index in range(0, 1500, 150):
        alone = al.minimize(hs71, starts[index], **HS71)
        assert_allclose(runs.solutions[index].x, alone.x, atol=1e-6)
        assert_allclose(runs.solutions[index].multipliers.eq, alone.multipliers.eq, atol=1e-6)


def test_drawn_starts_fill_the_box():
    limits = np.array([[0.0, -4], [1, 4]])
    points = draw(256, limits, jax.random.key(3))
    counts = np.histogram2d(*points.T, bins=4, range=limits.T)[0]
    assert counts.sum() == 256 and 12 <= counts.min() <= counts.max() <= 20
    assert not np.allclose(points, draw(256, limits, jax.random.key(4)))


@pytest.mark.parametrize("compile", ["functions", "all"])
def test_a_sweep_over_args_and_bounds(compile):
    targets, caps = np.random.default_rng(0).normal(size=(2, 200, 2))
    found = al.sweep(
        distance,
        np.zeros(2),
        ineq=in_ball,
        args=(targets, 100.0),
        bounds=(None, caps),
        in_axes={"args": (0, None), "bounds": (None, 0)},
        compile=compile,
    )
    assert found.success.all()
    assert_allclose(found.x, np.minimum(targets, caps), atol=1e-5)


@pytest.mark.parametrize(
    "method",
    [al.PHR(), al.PatternSearchNCP(), al.RegularizedNewton()],
    ids=lambda m: type(m).__name__,
)
def test_other_methods_run_in_lanes_on_a_pytree(method):
    runs = al.multistart(
        lambda p: p["a"] + p["b"],
        40,
        eq=lambda p: p["a"] ** 2 + p["b"] ** 2 - 2,
        ineq=lambda p: p["a"] - 3,
        bounds=({"a": -2, "b": -0.5}, {"a": 2, "b": 2}),
        method=method,
        tol=1e-6,
    )
    assert runs.solutions.success.all()
    assert_allclose([runs.best.x["a"], runs.best.x["b"]], [-jnp.sqrt(1.75), -0.5], atol=1e-5)


@pytest.mark.parametrize("centre", [0, 100, -3000])
def test_distinct_minima_far_from_the_origin(centre, dtype):
    def f(x):
        return jnp.sum(((x - centre) ** 2 - 1) ** 2)

    runs = al.multistart(f, 64, bounds=(np.full(2, centre - 2, dtype), centre + 2))
    corners = sorted(np.round(np.asarray(each.x) - centre).tolist() for each in runs.distinct())
    assert corners == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
