"""Sparse derivatives, with the factorisation in plain JAX. The system is that of `ldl.py`.

The rows that `ordering.py` puts first are condensed into H + diag + JᵀDJ, ahead of the fronts.
If they are all the rows, that must be positive definite. Each late row adds a negative eigenvalue.

The system is formed, factorised and solved in float64, as it is in native code and on the host.
In float32, a GPU's factors are too coarse for some solves to converge.
"""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.jaxpr.float64 import in_float64
from .._compiler.sparsity.colouring import Places
from .._problem.arrays import epsilon, joined
from .._problem.tracing.sparsity import Sparsity
from . import multifrontal
from .dissection import dissect
from .interface import NewtonStep
from .levels import Levels
from .multifrontal import Panel
from .sparse import Solve, Sparse, SparseDerivatives


class PortableSparse(Sparse):
    keeps_a_factor = False

    def __init__(self, sparsity: Sparsity) -> None:
        from .ordering import elimination_order  # only here, since scipy.sparse is slow to import

        super().__init__(sparsity)
        n, m = sparsity.shape
        ordering = elimination_order(self.hessian, self.jacobian, n, m)
        self._unknowns, self._is_condensed = ordering.rest, np.isin(range(m), ordering.first_rows)
        self._late_rows = np.flatnonzero(~self._is_condensed)
        self._late_entries = np.flatnonzero(~self._is_condensed[self.jacobian.rows])
        self.levels = Levels(dissect(ordering.pattern, ordering.parents), self._places)
        # A trace keeps its first copy of an array, so these must be alike with float64 on or off.
        self.jacobian, self.hessian = jax.tree.map(np.int32, (self.jacobian, self.hessian))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The two entries of the Jacobian that make each term in one triangle of JᵀDJ."""
        entries = np.flatnonzero(self._is_condensed[self.jacobian.rows])
        entries = entries[np.argsort(self.jacobian.rows[entries], kind="stable")]
        rows = self.jacobian.rows[entries]
        counts = np.arange(rows.size) - np.searchsorted(rows, rows) + 1
        second = np.repeat(np.arange(rows.size), counts)
        first = second - (np.arange(second.size) - np.repeat(np.cumsum(counts) - counts, counts))
        return entries[np.array([first, second])].astype(np.int32)

    def _places(self) -> Places:
        """Of the entries that `_panels` lists."""
        (n, m), jacobian = self.sparsity.shape, self.jacobian
        diagonal, late = np.r_[:n, n + self._late_rows], jacobian.where(self._late_entries)
        parts = [self.hessian.where(self.below_diagonal), jacobian.columns[self._pairs]]
        parts += [(n + late.rows, late.columns), (diagonal, diagonal)]
        place = np.empty(n + m, int)
        place[self._unknowns] = np.arange(self._unknowns.size)
        return Places(*place[np.hstack(parts)])

    def factor(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Solve:
        entries = here.objective, here.rows, here.gradient, here.jacobian, here.hessian
        here = SparseDerivatives(*entries, here.is_finite, self)
        panels = in_float64(self._panels, here, diagonal, in_rows)
        return lambda rhs: in_float64(partial(self._step, rhs.dtype), here, in_rows, panels, rhs)

    def _panels(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> list[Panel]:
        weighted = -here.jacobian / in_rows[self.jacobian.rows]
        entries = joined(
            here.hessian[self.below_diagonal],
            weighted[self._pairs[0]] * here.jacobian[self._pairs[1]],
            here.jacobian[self._late_entries],
            here.whole_diagonal(diagonal, in_rows, epsilon(diagonal)),
            in_rows[self._late_rows],
        )
        return multifrontal.factor(self.levels, not self._late_rows.size, entries)

    def _step(
        self,
        dtype: np.dtype,
        here: SparseDerivatives,
        in_rows: Array,
        panels: list[Panel],
        rhs: Array,
    ) -> NewtonStep:
        n, inverse = here.gradient.size, jnp.where(self._is_condensed, 1 / in_rows, 0)
        condensed = joined(rhs[:n] - SparseDerivatives.vjp(here, inverse * rhs[n:]), rhs[n:])
        found = multifrontal.solve(self.levels, panels, condensed[self._unknowns])
        step = jnp.zeros_like(rhs).at[self._unknowns].set(found)
        dy = step[n:] + inverse * (rhs[n:] - here.jvp(step[:n]))
        definite = multifrontal.negative_eigenvalues(panels) <= self._late_rows.size
        return NewtonStep(step[:n].astype(dtype), dy.astype(dtype), definite)
