"""Seeded convex problems whose answers lie on kinks, each with its least f from a smooth form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog, minimize

N, M = 8, 20


class Kinked(NamedTuple):
    """The functions take `(x, A, b)`."""

    f: Callable
    least: Callable
    rest: dict = {}  # noqa: RUF012


def data(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(M, N)), random.normal(size=M)


def least_with_epigraph(smooth, pieces, cap=None):
    """Of `smooth(x) + Σ t` with t above each of `pieces`: pairs (C, d) that mean Cx - d.

    With `cap`, Σ t is held below that instead.
    """
    count = len(pieces[0][1])
    matrix = np.vstack([np.c_[-C, np.eye(count)] for C, _ in pieces])
    offset = np.concatenate([d for _, d in pieces])
    rows = [{"type": "ineq", "fun": lambda v: matrix @ v + offset, "jac": lambda v: matrix}]
    if cap is not None:
        rows.append({"type": "ineq", "fun": lambda v: cap - v[N:].sum()})
    total = lambda v: smooth(v[:N]) + (cap is None) * v[N:].sum()
    options = {"jac": "3-point", "tol": 1e-13, "options": {"maxiter": 500}}
    return minimize(total, np.zeros(N + count), method="SLSQP", constraints=rows, **options).fun


def both_signs(C, d):
    return [(C, d), (-C, -d)]


def squares(x, A, b):
    return ((A @ x - b) ** 2).sum()


def least_maximum(A, b):
    matrix = np.c_[np.vstack([A, -A]), -np.ones(2 * M)]
    return linprog(np.eye(N + 1)[-1], matrix, np.r_[b, -b], bounds=(None, None)).fun


def least_tail(A, b):
    """Of the sum of the 5 largest of `|Ax - b|`, as Rockafellar and Uryasev's linear program."""
    matrix = np.c_[np.vstack([A, -A]), -np.ones(2 * M), -np.tile(np.eye(M), (2, 1))]
    limits = [(None, None)] * (N + 1) + [(0, None)] * M
    return linprog(np.r_[ZERO, 5, np.ones(M)], matrix, np.r_[b, -b], bounds=limits).fun


def tracking(u, A, b):
    """The cost of leading a leaky store along b, with a price on each move."""

    def advance(level, given):
        level = 0.9 * level + given[0]
        return level, (level - given[1]) ** 2 + jnp.abs(given[0])

    return jnp.sum(jax.lax.scan(advance, jnp.zeros(()), (u, b[:N]))[1])


def shrunk(A, b):
    """The least of `|x - b|²/2 + 1.5·Σ|pair of x|`, by the formula for shrinking each pair."""
    lengths = np.linalg.norm(b[:N].reshape(-1, 2), axis=1)
    return np.sum(np.where(lengths < 1.5, lengths**2 / 2, 1.5 * lengths - 1.5**2 / 2))


EYE, ZERO, STEPS = np.eye(N), np.zeros(N), np.diff(np.eye(N), axis=0)
KNOTS = np.array([-99.0, 0, 1, 99])
LEAK = np.tril(0.9 ** np.subtract.outer(np.arange(N), np.arange(N)))
KINKED = {
    "lasso": Kinked(
        lambda x, A, b: squares(x, A, b) / 6 + jnp.linalg.norm(x, 1),
        lambda A, b: least_with_epigraph(lambda x: squares(x, A, b) / 6, both_signs(EYE, ZERO)),
    ),
    "least deviations": Kinked(
        lambda x, A, b: jnp.sum(jnp.abs(A @ x - b)),
        lambda A, b: least_with_epigraph(lambda x: 0, both_signs(A, b)),
    ),
    "minimax": Kinked(lambda x, A, b: jnp.max(jnp.abs(A @ x - b)), least_maximum),
    "sort": Kinked(lambda x, A, b: jnp.sum(jnp.sort(jnp.abs(A @ x - b))[-5:]), least_tail),
    "top_k": Kinked(lambda x, A, b: jnp.sum(jax.lax.top_k(jnp.abs(A @ x - b), 5)[0]), least_tail),
    "where": Kinked(
        lambda x, A, b: jnp.sum(jnp.where((r := A @ x - b) < 0, -r / 4, r)),
        lambda A, b: least_with_epigraph(lambda x: 0, [(A, b), (-A / 4, -b / 4)]),
    ),
    "table": Kinked(
        lambda x, A, b: jnp.sum(jnp.interp(A @ x - b, KNOTS, jnp.array([99.0, 0, 0.5, 196.5]))),
        lambda A, b: least_with_epigraph(
            lambda x: 0, [(-A, -b), (A / 2, b / 2), (2 * A, 2 * b + 1.5)]
        ),
    ),
    "hinge": Kinked(
        lambda x, A, b: x @ x / 10 + jnp.sum(jax.nn.relu(A @ x + 1)),
        lambda A, b: least_with_epigraph(lambda x: x @ x / 10, [(A, -np.ones(M)), (0 * A, 0 * b)]),
    ),
    "total variation": Kinked(
        lambda x, A, b: jnp.sum((x - b[:N]) ** 2) - jnp.sum(jnp.minimum(jnp.diff(x), -jnp.diff(x))),
        lambda A, b: least_with_epigraph(
            lambda x: np.sum((x - b[:N]) ** 2), both_signs(STEPS, ZERO[1:])
        ),
    ),
    "dead zone": Kinked(
        lambda x, A, b: x @ x + jnp.sum(jnp.abs((r := A @ x - b) - jnp.clip(r, -0.3, 0.3))),
        lambda A, b: least_with_epigraph(
            lambda x: x @ x, [(A, b + 0.3), (-A, 0.3 - b), (0 * A, 0 * b)]
        ),
    ),
    "cap on a sum": Kinked(
        squares,
        lambda A, b: least_with_epigraph(lambda x: squares(x, A, b), both_signs(EYE, ZERO), 0.3),
        {"ineq": lambda x, A, b: jnp.sum(jnp.abs(x)) - 0.3},
    ),
    "inside scan": Kinked(
        tracking,
        lambda A, b: least_with_epigraph(lambda x: squares(x, LEAK, b[:N]), both_signs(EYE, ZERO)),
    ),
    "groups": Kinked(
        lambda x, A, b: (
            jnp.sum((x - b[:N]) ** 2) / 2 + 1.5 * jnp.sum(jnp.linalg.norm(x.reshape(-1, 2), axis=1))
        ),
        shrunk,
    ),
}
