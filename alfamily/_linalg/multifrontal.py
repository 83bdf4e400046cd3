"""A sparse symmetric factorisation in plain JAX: the multifrontal method, for a known pattern.

A front is a dense matrix over its pivots and its border. It sums the matrix's own entries and what
its children pass up, eliminates its pivots, and passes up the Schur complement:

    [ A  Cᵀ ]      M A Mᵀ = S, a diagonal of signs      B = C Mᵀ      passed up: E - B S Bᵀ
    [ C  E  ]

Fronts of one height are padded to one size and taken as a batch, so the number of operations grows
with the height of the tree. By Sylvester's law, the signs are those of the matrix's eigenvalues.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .levels import Level, Levels

_SAFE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Panel(NamedTuple):
    """One level of a factor, with a leading axis for its fronts."""

    inverse_root: Array
    """Mᵀ."""
    below: Array
    """B."""
    signs: Array


@partial(jax.jit, static_argnums=(0, 1))
def factor(levels: Levels, is_definite: bool, entries: Array) -> list[Panel]:
    """`is_definite` says that only a positive definite matrix is of use. Any other gives NaN."""
    padded = jnp.concatenate([entries, jnp.ones(levels.padding.size, entries.dtype)])
    own = jnp.zeros(levels.stored, entries.dtype).at[levels.destinations].add(padded, **_SAFE)
    panels, passed_up = [], jnp.zeros(levels.passed_up, entries.dtype)
    for level in levels.all:
        count, p, size = level.shape
        inherited = _inherited(level, passed_up)
        columns = own[level.entries].reshape(count, size, p) + inherited[:, :, :p]
        identity = jnp.broadcast_to(jnp.eye(p, dtype=entries.dtype), (count, p, p))
        divide = _by_cholesky if is_definite else _by_eigenvalues
        divided, signs = divide(columns[:, :p], jnp.concatenate([identity, columns[:, p:]], axis=1))
        below = divided[:, p:]
        panels.append(Panel(divided[:, :p], below, signs))
        complement = inherited[:, p:, p:] - (below * signs[:, None]) @ below.mT
        passed_up = lax.dynamic_update_slice(passed_up, complement.ravel(), (level.complements,))
    return panels


@partial(jax.jit, static_argnums=0)
def solve(levels: Levels, panels: list[Panel], rhs: Array) -> Array:
    """By substitution, from the leaves to the root and back."""
    x = jnp.append(rhs, 0).at[levels.unknowns].get(**_SAFE)
    halfway = []
    for level, (inverse_root, below, signs) in zip(levels.all, panels, strict=True):
        y = signs * _times(inverse_root.mT, x[level.pivots].reshape(signs.shape))
        x = x.at[level.border].add(-_times(below, y), **_SAFE)
        halfway.append(y)
    for level, (inverse_root, below, signs) in zip(levels.all[::-1], panels[::-1], strict=True):
        y = halfway.pop() - signs * _times(below.mT, x.at[level.border].get(**_SAFE))
        x = lax.dynamic_update_slice(x, _times(inverse_root, y).ravel(), (level.pivots.start,))
    return x.at[levels.slots].get(**_SAFE)


def negative_eigenvalues(panels: list[Panel]) -> Array:
    """How many the matrix has, or NaN if it has no factor."""
    return jnp.sum(1 - jnp.concatenate([panel.signs.ravel() for panel in panels])) / 2


def _inherited(level: Level, passed_up: Array) -> Array:
    """The children's Schur complements, each in its place in the parent's front."""
    count, _, size = level.shape
    total = jnp.zeros((count, size, size), passed_up.dtype)
    # Without the barrier, XLA would store an index for every entry of every front.
    for starts, columns in lax.optimization_barrier(list(level.children)):
        total += passed_up.at[jnp.maximum(starts[:, :, None] + columns[:, None], 0)].get(**_SAFE)
    return total


def _by_cholesky(lower: Array, rows: Array) -> tuple[Array, Array]:
    """`rows @ Mᵀ` and the signs, for the matrices with these lower triangles."""
    root = lax.linalg.cholesky(lower, symmetrize_input=False)
    signs = jnp.where(jnp.diagonal(root, axis1=1, axis2=2) > 0, jnp.ones((), root.dtype), jnp.nan)
    return lax.linalg.triangular_solve(root, rows, lower=True, transpose_a=True), signs


def _by_eigenvalues(lower: Array, rows: Array) -> tuple[Array, Array]:
    """Likewise, at any signs. Eigenvalues err by the largest entry, so the diagonal is made ±1."""
    scale = lax.rsqrt(jnp.abs(jnp.diagonal(lower, axis1=1, axis2=2)))
    vectors, values = lax.linalg.eigh(
        scale[:, :, None] * lower * scale[:, None], symmetrize_input=False, sort_eigenvalues=False
    )
    inverse_root = scale[:, :, None] * vectors * lax.rsqrt(jnp.abs(values))[:, None]
    return rows @ inverse_root, values / jnp.abs(values)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)
