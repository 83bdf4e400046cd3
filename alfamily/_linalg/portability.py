"""Replace a factorisation on the host, in code that is to run where there is no host to call."""

import warnings
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.target import Target, for_target, is_on_a_mesh
from .._problem.tracing.sparsity import Sparsity
from . import multifrontal
from .choice import MOST_DENSE_ENTRIES
from .interface import Algebra, NewtonStep
from .matrix_free import MatrixFree
from .portable_sparse import PortableSparse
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
def _if_it_fits(sparsity: Sparsity) -> PortableSparse | None:
    found = PortableSparse(sparsity)
    return found if found.levels.front_entries <= MOST_DENSE_ENTRIES else None


class _HostOrPortable(Sparse):
    """For a solve's derivative, which is traced before its target is known."""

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
        choose = partial(for_target, can_wait=not is_on_a_mesh(given))
        return partial(choose, step, like, given, choose(panels, shapes, *given))
