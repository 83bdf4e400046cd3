"""Seeded convex problems, built around a point that is known to be their answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al

N, N_INEQ, N_EQ = 5, 5, 6
SEEDS = range(25)


def f(x, d):
    step = x * d["unit"] - d["answer"]
    return d["f_unit"] * (d["slope"] @ step + step @ d["bend"] @ step / 2 + jnp.sum(step**4))


def g(x, d):
    step = x * d["unit"] - d["answer"]
    return d["g_unit"] * (d["A"] @ step + d["curve"] * (step @ step) - d["slack"])


def h(x, d):
    return d["h_unit"] * (d["B"] @ (x * d["unit"] - d["answer"]) - d["miss"])


def build(seed, rank=1):
    """Two inequalities and one bound are active. The six equalities have the given rank."""
    random = np.random.default_rng(seed)
    answer, root, A = (
        random.normal(size=N),
        random.normal(size=(N, N)),
        random.normal(size=(N_INEQ, N)),
    )
    B = random.normal(size=(N_EQ, rank)) @ random.normal(size=(rank, N))
    y, z = np.r_[random.uniform(0.5, 2, 2), 0, 0, 0], np.eye(N)[0]
    data = {
        "answer": answer,
        "A": A,
        "B": B,
        "bend": root @ root.T + np.eye(N),
        "miss": np.zeros(N_EQ),
        "slope": z - y @ A - random.normal(size=N_EQ) @ B / 3,
        "curve": random.uniform(0, 0.3, N_INEQ),
        "slack": np.r_[0, 0, random.uniform(0.5, 2, 3)],
        "unit": np.ones(N),
        "f_unit": np.ones(()),
        "g_unit": np.ones(N_INEQ),
        "h_unit": np.ones(N_EQ),
    }
    return data, y, random


def solve(data, random):
    start, lower = (
        data["answer"] + 2 * random.normal(size=N),
        data["answer"] - [0, 3, 3, np.inf, np.inf],
    )
    return al.minimize(
        f, start / data["unit"], ineq=g, eq=h, bounds=(lower / data["unit"], None), args=(data,)
    )


def assert_solved(data, random):
    solution = solve(data, random)
    assert solution.success
    assert_allclose(solution.x * data["unit"], data["answer"], atol=1e-4)
    return solution


@pytest.mark.parametrize("seed", SEEDS)
def test_the_point_and_its_multipliers(seed):
    data, y, random = build(seed)
    assert_allclose(assert_solved(data, random).multipliers.ineq, y, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_more_equalities_than_variables(seed):
    data, _, random = build(seed, rank=N)
    assert_solved(data, random)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_interior_and_a_row_of_zeros(seed):
    data, _, random = build(seed)
    data["A"][2], data["A"][3] = -data["A"][0], 0
    data["curve"][:4], data["slack"][2:4] = 0, 0
    assert_solved(data, random)


@pytest.mark.parametrize("seed", SEEDS)
def test_changed_units(seed):
    data, _, random = build(seed)
    for key in ("unit", "g_unit", "h_unit"):
        data[key] = 10 ** random.uniform(-2, 2, data[key].shape)
    data["f_unit"] = np.asarray(10 ** random.uniform(-6, 4))
    assert_solved(data, random)


@pytest.mark.parametrize("seed", SEEDS)
def test_variables_of_size_1e_minus_12_and_1e10(seed):
    data, _, random = build(seed)
    data["unit"] = random.choice([1e12, 1, 1e-10], N)
    assert_solved(data, random)


@pytest.mark.parametrize("seed", SEEDS)
def test_inconsistent_equalities_end_at_their_least_squares_point(seed):
    data, _, random = build(seed, rank=N)
    left_out = np.linalg.svd(data["B"])[0][:, -1]
    data["miss"] = left_out * random.uniform(0.01, 3)
    solution = solve(data, random)
    assert solution.status == al.Status.INFEASIBLE
    assert_allclose(solution.constraints.eq, -data["miss"], atol=1e-2 * np.abs(data["miss"]).max())
