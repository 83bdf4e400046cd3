import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al
from alfamily._search.hopping import Hopping

BOX = (np.full(4, -5.0), 7.0)  # it holds 13⁴ minima


def rastrigin(x, centre=0.0):
    return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - centre)))


def search(*given, **named):
    return al.basin_hopping(rastrigin, *given, **{"bounds": BOX, "compile": "all"} | named)


def test_it_stops_at_the_target_and_goes_on_from_a_file(dtype, tmp_path, capsys):
    runs = search(target=1e-3, progress=True)
    assert runs.best.success and runs.best.x.dtype == dtype
    assert_allclose(runs.best.x, 0, atol=1e-3)
    record = runs.search
    assert record.improved_at[-1] == record.solves < 1500
    assert record.improved_to[-1] == runs.best.fun and np.all(np.diff(record.improved_to) < 0)
    assert f"{record.solves:,} solves, best f" in capsys.readouterr().err
    assert f"{record.solves} solves" in repr(runs)

    al.save(tmp_path / "runs", runs)
    more = search(al.load(tmp_path / "runs"), max_solves=37)
    assert more.search.solves == record.solves + 37
    assert_allclose(more.best.x, 0, atol=1e-3)
    assert_array_equal(
        more.search.improved_at[: len(record.improved_at) - 1], record.improved_at[:-1]
    )


def test_it_goes_on_from_one_solution():
    first = al.minimize(rastrigin, np.full(4, 2.0), bounds=BOX)
    assert_allclose(search(first, max_solves=1).best.x, first.x, atol=1e-6)


def test_a_key_fixes_the_search_and_the_result_does_not_grow():
    first, again, other = (search(key=jax.random.key(k), max_solves=1000) for k in (1, 1, 2))
    assert eqx.tree_equal(first, again) and not np.array_equal(first.starts, other.starts)
    assert first.search.solves == 1000 and len(first.distinct()) == len(first.starts) == 64
    assert np.all(np.diff(first.solutions.fun) >= 0) and first.solutions.success.all()


def test_earlier_calls_do_not_change_the_back_end():
    before = search(max_solves=20, compile="auto")
    al.multistart(rastrigin, 50_000, bounds=BOX, max_steps=1)
    assert eqx.tree_equal(before, search(max_solves=20, compile="auto"))


def test_the_values_of_another_problem_are_not_carried_over():
    earlier = search(target=1e-3)
    runs = search(earlier, bounds=(np.full(4, 0.7), 7.0), max_solves=500)
    assert_allclose(runs.best.x, 0.994959, atol=1e-5)
    assert_allclose(runs.search.improved_to.min(), runs.best.fun)


@pytest.mark.parametrize("start", [3.0, 0.01, 40.0])
def test_with_no_bounds_it_learns_how_far_to_hop(start):
    starts = np.full((1, 4), start)
    runs = search(starts, bounds=None, args=(-2.0,), target=1e-6, max_solves=4000)
    assert_allclose(runs.best.x, -2, atol=1e-4)


def test_perturb_replaces_the_moves():
    starts = np.full((1, 4), 6.0)
    runs = search(starts, perturb=lambda _, x: x - 1, max_solves=56)  # seven hops of eight chains
    assert_allclose(runs.best.x, 0, atol=1e-6)
    assert_allclose(runs.solutions.x, runs.solutions.x[:, :1] * np.ones((1, 4)), atol=1e-6)


class Labelled(eqx.Module):
    position: jax.Array
    height: jax.Array
    label: str


@pytest.mark.slow
@pytest.mark.parametrize("method", [al.PrimalDual(), al.PHR(), al.RegularizedNewton()])
def test_a_module_under_constraints_of_every_kind(method):
    problem = {
        "ineq": lambda p: {"least": 1.9 - p.position[0]},
        "eq": lambda p: p.position[1] - p.position[2] - 2,
        "semi_infinite": al.SemiInfinite(lambda p, t: jnp.sin(t) - p.height, 0.0, 3.0),
        "bounds": (-6, 6),
        "method": method,
    }
    f = lambda p: rastrigin(p.position) + p.height
    starts = Labelled(jnp.array([[5.0, 4, -4]]), jnp.array([2.0]), "kept")
    runs = al.basin_hopping(f, starts, **problem, target=6.98, max_solves=1000)
    runs = al.basin_hopping(f, runs, **problem, max_solves=1)
    assert runs.best.success and runs.best.x.label == "kept"
    assert_allclose(runs.best.x.position, [1.989912, 1, -1], atol=1e-4)
    assert_allclose(runs.best.x.height, 1, atol=1e-5)


def test_with_nothing_feasible_it_gives_the_least_violation():
    runs = al.basin_hopping(
        jnp.sum, ineq=lambda x: rastrigin(x) + 0.5, bounds=(np.full(2, -3.0), 4), max_solves=150
    )
    assert not runs.best.success and "No feasible point was found" in repr(runs)
    assert_allclose(runs.best.residuals.feasibility, 0.5, atol=1e-4)
    assert runs.distinct() == [] and runs.search.improved_to.size == 0


@pytest.mark.slow
def test_a_time_limit_alone_is_a_budget(monkeypatch):
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    runs = search(max_seconds=2000)
    assert runs.best.success and runs.search.solves > 2000 and next(ticks) < 2100


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    whole, next_round = search(max_solves=40), Hopping.next_round

    def interrupted(hopping, state):
        if state.solves >= 40:
            raise KeyboardInterrupt
        return next_round(hopping, state)

    monkeypatch.setattr(Hopping, "next_round", interrupted)
    assert eqx.tree_equal(search(max_solves=100), whole)


@pytest.mark.slow
def test_the_best_has_derivatives_under_jit_and_vmap(dtype):
    def best(centre, least):
        bounds = (jnp.full(2, -5.0).at[0].set(least), 7.0)
        return al.basin_hopping(rastrigin, bounds=bounds, args=(centre,), max_solves=500).best.x

    centres, least = jnp.array([0.5, -0.25]), jnp.array([-5.0, -0.2])
    values, slopes = (
        jax.jit(jax.vmap(each))(centres, least) for each in (best, jax.jacrev(best, (0, 1)))
    )
    assert_allclose(values, [[0.5, 0.5], [-0.2, -0.25]], atol=1e-3)
    assert_allclose(slopes, [[[1, 1], [0, 1]], [[0, 0], [1, 0]]], atol=1e-3)


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"bounds": None}, "finite lower and upper bound"),
        ({"bounds": (np.zeros(2), np.inf)}, "give the starts"),
        ({"max_solves": 0}, "max_solves must be an integer"),
        ({"target": np.nan}, "target must be"),
        ({"target": [1.0, 2.0]}, "target must be"),
        ({"perturb": 0.3}, "perturb must be a function"),
        ({"perturb": lambda _, x: x[:2]}, r"with shape \(4,\), but gave shape \(2,\)"),
    ],
)
def test_bad_input_is_refused(named, words):
    with pytest.raises((ValueError, TypeError), match=words):
        search(**named)


def test_a_time_limit_is_refused_under_jit():
    with pytest.raises(ValueError, match="Use max_solves"):
        jax.jit(lambda: search(max_seconds=1).best.fun)()
