"""Seeded families with closed forms, in random units and from random starts.

Each takes a target t to an answer, and gives its Jacobian and its distance from a kink.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alfamily as al

COUNT = 150


def ball(t, a):
    norm = np.linalg.norm(t)
    outside = (np.eye(t.size) - np.outer(t, t) / norm**2) / norm
    return outside if norm > 1 else np.eye(t.size), abs(norm - 1)


def simplex(t, a):
    level = np.max((np.cumsum(np.sort(t)[::-1]) - 1) / np.arange(1, t.size + 1))
    free = (t > level).astype(float)
    return np.diag(free) - np.outer(free, free) / free.sum(), abs(t - level).min()


def capped_simplex(t, a):
    """With its signs as rows, inside a ball that never binds."""
    return simplex(t, a)


def box(t, a):
    return np.diag(abs(t) < 0.5).astype(float), abs(abs(t) - 0.5).min()


def cut_ball(t, a):
    """The unit ball, where a·x <= 1/2 for a unit vector a."""
    along, radius, flat = a @ t, np.sqrt(0.75), np.eye(t.size) - np.outer(a, a)
    across = np.linalg.norm(flat @ t)
    edges = [along - 0.5, across - radius, np.linalg.norm(t) - 1, along * radius - across / 2]
    if along <= 0.5 * max(1, np.linalg.norm(t)):
        jacobian = ball(t, a)[0]
    elif across <= radius:
        jacobian = flat
    else:
        jacobian = radius * (flat - np.outer(flat @ t, flat @ t) / across**2) / across
    return jacobian, np.abs(edges).min()


STATEMENTS = {
    ball: lambda a, k: {"ineq": lambda u: k[0] * (u @ u - 1)},
    simplex: lambda a, k: {"eq": lambda u: k[0] * (jnp.sum(u) - 1), "bounds": True},
    capped_simplex: lambda a, k: {
        "eq": lambda u: k[0] * (jnp.sum(u) - 1),
        "ineq": lambda u: (-k[1] * u, u @ u - 4),
    },
    box: lambda a, k: {"ineq": lambda u: (k[0] * (u - 0.5), k[1] * (-u - 0.5))},
    cut_ball: lambda a, k: {"ineq": lambda u: k * jnp.array([a @ u - 0.5, u @ u - 1])},
}


def derivatives(family, t, a, unit, weight, row_units, start):
    def layer(t):
        stated = STATEMENTS[family](a, row_units)
        bounds = (0, None) if stated.pop("bounds", False) else None
        rows = {kind: lambda x, rows=rows: rows(x / unit) for kind, rows in stated.items()}
        solution = al.minimize(
            lambda x: weight * jnp.sum((x / unit - t) ** 2), start * unit, bounds=bounds, **rows
        )
        return solution.x / unit, solution.success

    return jax.jacrev(layer, has_aux=True)(t)


@pytest.mark.parametrize(
    ("family", "n"),
    [(ball, 7), (simplex, 12), (capped_simplex, 5), (box, 4), (cut_ball, 2), (cut_ball, 5)],
)
@pytest.mark.slow
def test_a_derivative_is_right_away_from_a_kink_and_never_wrong(family, n, dtype):
    random = np.random.default_rng(n)
    t = random.normal(size=(COUNT, n)) * 10 ** random.uniform(-0.7, 0.7, (COUNT, 1))
    t[::3, 0] *= 10 ** random.uniform(-8, -3, COUNT // 3)  # its slope at zero suggests a huge size
    a = random.normal(size=(COUNT, n))
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    unit = 10 ** random.uniform(-2, 2, (COUNT, 1)) * 10 ** random.uniform(-0.5, 0.5, (COUNT, n))
    weight, row_units = 10 ** random.uniform(-3, 3, COUNT), 10 ** random.uniform(-1, 1, (COUNT, 2))
    start = random.normal(size=(COUNT, n)) * random.choice([0, 0.1, 1, 30], (COUNT, 1))
    given = [part.astype(dtype) for part in (t, a, unit, weight, row_units, start)]
    found, success = jax.jit(jax.vmap(lambda *each: derivatives(family, *each)))(*given)

    expected, from_kink = map(np.array, zip(*map(family, t, a), strict=True))
    close = 1e-6 if dtype == np.float64 else 2e-3
    error = np.abs(found - expected).max((1, 2))
    assert np.mean(success) >= 0.98
    assert not np.any((error > close) & (from_kink > close / 100))
    assert np.all(error[np.asarray(success) & (from_kink > 10 * close)] <= close)


@pytest.mark.slow
def test_an_answer_at_which_autodiff_of_a_squared_norm_gives_nan(dtype):
    def nearest(t):
        f = lambda x: jnp.linalg.norm(x - t) ** 2
        return al.minimize(f, jnp.zeros(2), ineq=lambda x: x @ x - 1).x

    found = jax.jacrev(nearest)(jnp.array([0.25, 0.5]))
    np.testing.assert_allclose(found, np.eye(2), atol=1e-3)
