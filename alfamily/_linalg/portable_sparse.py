"""Sparse derivatives, with the factorisation in plain JAX. The system is that of `ldl.py`."""

import warnings
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.sparsity.colouring import Places
from .._compiler.target import Target, for_target
from .._problem.arrays import epsilon, joined
from .._problem.tracing.sparsity import Sparsity
from . import multifrontal
from .choice import MOST_DENSE_ENTRIES
from .dissection import dissect
from .interface import Algebra, NewtonStep
from .levels import Levels
from .matrix_free import MatrixFree
from .sparse import Solve, Sparse, SparseDerivatives
from .sparse_rows import SparseRows


def portable(algebra: Algebra) -> Algebra:
    """The same with no call to the host, for an algebra that makes one."""
    if (found := _if_it_fits(_sparse_part(algebra).sparsity)) is not None:
        return SparseRows(found) if isinstance(algebra, SparseRows) else found
    warnings.warn(
        f"The sparse factorisation would take over {MOST_DENSE_ENTRIES:,.0f} numbers in XLA. "
        "The matrix_free path is taken instead.",
        stacklevel=2,
    )
    return MatrixFree()


def for_any_target(algebra: Algebra) -> Algebra:
    """The same on this process's CPU, and portable wherever else the trace is lowered for."""
    if not algebra.keeps_a_factor:
        return algebra
    host = _sparse_part(algebra)
    either = host if (other := _if_it_fits(host.sparsity)) is None else _HostOrPortable(host, other)
    return SparseRows(either) if isinstance(algebra, SparseRows) else either


def _sparse_part(algebra: Any) -> Sparse:
    return algebra.first_order if isinstance(algebra, SparseRows) else algebra


@lru_cache(maxsize=8)
def _if_it_fits(sparsity: Sparsity) -> "PortableSparse | None":
    found = PortableSparse(sparsity)
    return found if found.levels.front_entries <= MOST_DENSE_ENTRIES else None


class PortableSparse(Sparse):
    keeps_a_factor = False

    def __init__(self, sparsity: Sparsity) -> None:
        from .ordering import elimination_order  # only here, since scipy.sparse is slow to import

        super().__init__(sparsity)
        n, m = sparsity.shape
        ordering = elimination_order(self.hessian, self.jacobian, n, m)
        self._unknowns, self._is_condensed = ordering.rest, np.isin(range(m), ordering.first_rows)
        self._late_rows = np.flatnonzero(~self._is_condensed)
        self._late = np.flatnonzero(~self._is_condensed[self.jacobian.rows])
        self.levels = Levels(dissect(ordering.pattern, ordering.parents), self._places)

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
        """Of the entries that `panels` lists."""
        (n, m), jacobian = self.sparsity.shape, self.jacobian
        diagonal, late = np.r_[:n, n + self._late_rows], jacobian.where(self._late)
        parts = [self.hessian.where(self.below_diagonal), jacobian.columns[self._pairs]]
        parts += [(n + late.rows, late.columns), (diagonal, diagonal)]
        place = np.empty(n + m, int)
        place[self._unknowns] = np.arange(self._unknowns.size)
        return Places(*place[np.hstack(parts)])

    def factor(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Solve:
        return partial(self.step, here, in_rows, self.panels(here, diagonal, in_rows))

    def panels(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Any:
        weighted = -here.jacobian / in_rows[self.jacobian.rows]
        entries = joined(
            here.hessian[self.below_diagonal],
            weighted[self._pairs[0]] * here.jacobian[self._pairs[1]],
            here.jacobian[self._late],
            here.whole_diagonal(diagonal, in_rows, epsilon(diagonal)),
            in_rows[self._late_rows],
        )
        return multifrontal.factor(self.levels, not self._late_rows.size, entries)

    def step(self, here: SparseDerivatives, in_rows: Array, panels: Any, rhs: Array) -> NewtonStep:
        n, inverse = here.gradient.size, jnp.where(self._is_condensed, 1 / in_rows, 0)
        condensed = joined(rhs[:n] - SparseDerivatives.vjp(here, inverse * rhs[n:]), rhs[n:])
        found = multifrontal.solve(self.levels, panels, condensed[self._unknowns])
        step = jnp.zeros_like(rhs).at[self._unknowns].set(found)
        dy = step[n:] + inverse * (rhs[n:] - here.jvp(step[:n]))
        definite = multifrontal.negative_eigenvalues(panels) <= self._late_rows.size
        return NewtonStep(step[:n], dy, definite)


class _HostOrPortable(Sparse):
    def __init__(self, host: Sparse, other: PortableSparse) -> None:
        super().__init__(host.sparsity)
        self._host, self._portable = host, other

    def factor(self, here: SparseDerivatives, diagonal: Array, in_rows: Array) -> Solve:
        given = (here, diagonal, in_rows)
        shapes = multifrontal.shapes(self._portable.levels, diagonal.dtype)

        def panels(target: Target, *given: Any) -> Any:
            if target.is_this_cpu:  # nothing reads them, so XLA makes none
                return jax.tree.map(jnp.zeros_like, shapes)
            return self._portable.panels(*given)

        def step(target: Target, given: tuple, panels: Any, rhs: Array) -> NewtonStep:
            if target.is_this_cpu:
                return self._host.factor(*given)(rhs)
            return self._portable.step(given[0], given[2], panels, rhs)

        like = NewtonStep(diagonal, in_rows, jnp.asarray(True))
        return partial(for_target, step, like, given, for_target(panels, shapes, *given))
