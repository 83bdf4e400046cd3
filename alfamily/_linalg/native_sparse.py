"""Sparse derivatives, with the factorisation inside native code. The system is that of `ldl.py`.

With the rows eliminated first, LDLᵀ is Cholesky's method on H + diag + JᵀDJ, and needs no pivoting.
Only where that would fill the matrix, as a sum over all the variables does, do rows come later.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native import ldl
from .._compiler.sparsity.colouring import Places
from .._problem.arrays import all_finite, joined
from .._problem.tracing.sparsity import Sparsity
from .interface import NewtonStep
from .sparse import Solve, Sparse, SparseDerivatives

ROUNDING = 4 * np.finfo(float).eps  # as on the dense path, so that a semidefinite matrix factors


class NativeSparse(Sparse):
    keeps_a_factor = False

    def __init__(self, sparsity: Sparsity) -> None:
        from .factors import Unpivoted  # only here, since importing scipy.sparse takes a while
        from .ordering import elimination_order

        super().__init__(sparsity)
        (n, m), hessian, jacobian = sparsity.shape, self.hessian, self.jacobian
        self._below = np.flatnonzero(hessian.rows > hessian.columns)
        self._on_diagonal = np.flatnonzero(hessian.rows == hessian.columns)
        in_jacobian, diagonal = (n + jacobian.rows, jacobian.columns), np.arange(n + m)
        triangle = Places(
            *np.hstack([hessian.where(self._below), in_jacobian, (diagonal, diagonal)])
        )
        order = elimination_order(triangle, n, m)
        self._elimination = ldl.Elimination(*triangle, order)
        self._least_pivot = 0 if np.all(order[:m] >= n) else Unpivoted.least_pivot

    def factor(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Solve:
        n, places = diagonal.size, self.hessian.rows[self._on_diagonal]
        diagonal = diagonal.at[places].add(here.hessian[self._on_diagonal]) + self._least_pivot
        squares = replace(here, jacobian=here.jacobian**2)
        diagonal += ROUNDING * (jnp.abs(diagonal) - SparseDerivatives.vjp(squares, 1 / in_rows))
        entries = joined(here.hessian[self._below], here.jacobian, diagonal, in_rows)

        def solve(rhs: Array) -> NewtonStep:
            step, pivots = ldl.solve(self._elimination, entries, rhs)
            positive = jnp.sum((pivots > 0).astype(jnp.int32), dtype=jnp.int32)
            return NewtonStep(step[:n], step[n:], all_finite(pivots) & (positive >= n))

        return solve
