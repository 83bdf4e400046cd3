"""Sparse derivatives, with the factorisation inside native code. The system is that of `ldl.py`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native import ldl
from .._problem.arrays import all_finite, joined
from .._problem.tracing.sparsity import Sparsity
from .interface import NewtonStep
from .sparse import Solve, Sparse, SparseDerivatives


class NativeSparse(Sparse):
    keeps_a_factor = False

    def __init__(self, sparsity: Sparsity) -> None:
        from .factors import Unpivoted  # only here, since importing scipy.sparse takes a while
        from .ordering import elimination_order

        super().__init__(sparsity)
        (n, m), hessian, jacobian = sparsity.shape, self.hessian, self.jacobian
        in_jacobian, diagonal = (n + jacobian.rows, jacobian.columns), np.arange(n + m)
        rows, columns = np.hstack(
            [hessian.where(self.below_diagonal), in_jacobian, (diagonal, diagonal)]
        )
        first_rows, rest, *_ = elimination_order(hessian, jacobian, n, m)
        self._elimination = ldl.Elimination(rows, columns, np.r_[n + first_rows, rest])
        self._least_pivot = 0 if first_rows.size == m else Unpivoted.least_pivot

    def factor(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Solve:
        n, epsilon = diagonal.size, float(np.finfo(float).eps)  # the factor is in float64
        diagonal = here.whole_diagonal(diagonal + self._least_pivot, in_rows, epsilon)
        entries = joined(here.hessian[self.below_diagonal], here.jacobian, diagonal, in_rows)

        def solve(rhs: Array) -> NewtonStep:
            step, pivots = ldl.solve(self._elimination, entries, rhs)
            positive = jnp.sum((pivots > 0).astype(jnp.int32), dtype=jnp.int32)
            return NewtonStep(step[:n], step[n:], all_finite(pivots) & (positive >= n))

        return solve
