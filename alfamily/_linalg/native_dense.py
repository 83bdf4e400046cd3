"""A dense factorisation inside native code that has loops: the sparse one, on a full pattern.

Cholesky's method as a loop would work on the whole matrix at each pass, which is six times as much.
"""

from collections.abc import Callable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native import ldl


def full_ldl(matrix: Array) -> Callable[[Array], tuple[Array, Array]]:
    """A `Factorise`."""
    elimination, entries = _full_pattern(len(matrix)), matrix[np.triu_indices(len(matrix))]

    def solve(rhs: Array) -> tuple[Array, Array]:
        solution, pivots = ldl.solve(elimination, entries, rhs)
        return solution, jnp.all((pivots > 0) & jnp.isfinite(pivots))

    return solve


@lru_cache(maxsize=4)
def _full_pattern(n: int) -> ldl.Elimination:
    return ldl.Elimination(*np.triu_indices(n), np.arange(n))
