"""Cholesky's method written out, for many tiny matrices whose last axis is the batch.

Below `LARGEST` rows, calling LAPACK once for each matrix costs more than the arithmetic.
"""

import jax.numpy as jnp
from jax import Array

LARGEST = 10


def cholesky(matrix: Array) -> Array:
    """The lower factor, with NaN in its last entry if the matrix is not positive definite."""
    columns: list[Array] = []  # each from the diagonal down
    for j in range(len(matrix)):
        column = matrix[j:, j]
        for k, earlier in enumerate(columns):
            column -= earlier[j - k :] * earlier[j - k][None]
        columns.append(column * (1 / jnp.sqrt(column[0]))[None])
    return jnp.stack([jnp.pad(c, ((j, 0), (0, 0))) for j, c in enumerate(columns)], axis=1)


def substitute(factor: Array, rhs: Array, transposed: bool) -> Array:
    """Solve with a lower triangular factor, or with its transpose."""
    n = len(factor)
    solution: dict[int, Array] = {}
    for i in reversed(range(n)) if transposed else range(n):
        entry = rhs[i]
        for j, known in solution.items():
            entry -= known * (factor[j, i] if transposed else factor[i, j])[None]
        solution[i] = entry / factor[i, i][None]
    return jnp.stack([solution[i] for i in range(n)])
