"""Every way to run a solve, on seeded problems in random units, against a check made in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import alfamily as al

COUNT, N, N_INEQ = 12, 6, 4


def f(x, d):
    u = x / d["unit"]
    return d["f_unit"] * (jnp.sum((d["root"] @ u - d["target"]) ** 2) / 2 + jnp.sum(u**4) / 4)


def g(x, d):
    u = x / d["unit"]
    return d["g_unit"] * (d["A"] @ u + d["curve"] * (u @ u) / 2 - 1)


def h(x, d):
    return d["h_unit"] * (d["b"] @ (x / d["unit"]))


def drawn(dtype):
    """Strictly convex, so each has one answer, and feasible at zero."""
    random, spread = np.random.default_rng(0), 1 if dtype == np.float32 else 3

    def units(*shape):
        return 10 ** random.uniform(-spread, spread, (COUNT, *shape))

    shapes = {"root": (N, N), "target": (N,), "A": (N_INEQ, N), "b": (N,), "start": (N,)}
    data = {name: random.normal(size=(COUNT, *shape)) for name, shape in shapes.items()}
    data |= {"unit": units(N), "f_unit": units(), "g_unit": units(N_INEQ), "h_unit": units()}
    data |= {"curve": random.uniform(0, 1, (COUNT, N_INEQ)), "target": 4 * data["target"]}
    return {name: value.astype(dtype) for name, value in data.items()}


def each(data):
    return [{name: value[k] for name, value in data.items()} for k in range(COUNT)]


def solve(d, entry=al.minimize, **options):
    start, bounds = d["start"] * d["unit"], (-0.7 * d["unit"], None)
    return entry(f, start, ineq=g, eq=h, bounds=bounds, args=(d,), **options)


def one_by_one(data, **options):
    return jax.tree.map(lambda *a: np.array(a), *[solve(d, **options) for d in each(data)])


def swept(data, **options):
    return solve(data, al.sweep, in_axes={"x0": 0, "bounds": 0, "args": 0}, **options)


WAYS = {
    "host": functools.partial(one_by_one, compile="functions"),
    "kernel": functools.partial(one_by_one, compile="all"),
    "vmap": lambda data: jax.jit(jax.vmap(solve))(data),
    "host sweep": functools.partial(swept, compile="functions"),
    "lanes": functools.partial(swept, compile="all"),
    "sparse": functools.partial(one_by_one, linear_algebra="sparse"),
    "matrix_free": functools.partial(one_by_one, linear_algebra="matrix_free"),
}


def optimality_error(u, d):
    """With no units, derivatives written out, and the best multipliers that there are."""
    gradient = d["root"].T @ (d["root"] @ u - d["target"]) + u**3
    rows = np.r_[d["A"] @ u + d["curve"] * (u @ u) / 2 - 1, -0.7 - u, d["b"] @ u, -d["b"] @ u]
    normals = np.vstack([d["A"] + np.outer(d["curve"], u), -np.eye(N), d["b"], -d["b"]])
    residual = nnls(np.vstack([normals.T, np.diag(rows)]), np.r_[-gradient, 0 * rows])[1]
    return max(rows.max(), residual / np.abs(gradient).max())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_it_finds_the_one_answer(way, dtype):
    data, close = drawn(dtype), 3e-3 if dtype == np.float32 else 1e-5
    found, on_host = WAYS[way](data), WAYS["host sweep"](data)
    u = np.asarray(found.x, float) / data["unit"]
    assert np.all(found.success) and found.x.dtype == dtype
    assert max(map(optimality_error, u, each(data))) <= close
    assert_allclose(u, on_host.x / data["unit"], atol=3 * close)
