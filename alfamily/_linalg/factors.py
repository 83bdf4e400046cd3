"""Two ways to factor a sparse symmetric matrix as LDLᵀ, again and again on one pattern."""

import itertools
import weakref
from typing import Any, NamedTuple

import feral
import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from .owner import Owner

_owner = Owner()
_keys = itertools.count()
_discarded: list[int] = []


class Unpivoted:
    """QDLDL: several times the faster while fill is light, but a small pivot costs it digits."""

    least_pivot = 1e-9
    """Keeps a variable with no curvature from being a zero pivot. Refinement removes it."""

    def __init__(self) -> None:
        self._solver: Any = None

    def factor(self, upper: csc_matrix) -> int | None:
        """The number of positive eigenvalues, or `None` if there is no factor."""
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot of exactly zero
            return None
        pivots = self._solver.factors()[1]
        return int(np.sum(pivots > 0)) if np.isfinite(pivots).all() and pivots.all() else None

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


class Pivoted:
    """FERAL: supernodal, with Bunch and Kaufman's pivots.

    Its solver may be used and freed only by the thread that made it, and XLA calls back on any.
    So all the solvers live on one thread of their own.
    """

    least_pivot = 1e-20

    def __init__(self, ordering: str) -> None:
        self._ordering, self._key = ordering, next(_keys)
        weakref.finalize(self, _discarded.append, self._key)

    def factor(self, upper: csc_matrix) -> int | None:
        def on_its_thread(solvers: dict) -> int | None:
            while _discarded:
                solvers.pop(_discarded.pop(), None)
            if self._key not in solvers:
                solvers[self._key] = feral.Solver(
                    parallel=False, ordering=self._ordering, scaling="infnorm"
                )
            try:
                status, inertia = solvers[self._key].factor(_for_feral(upper))
            except feral.FeralError:
                return None
            return inertia.n_pos if status == feral.FactorStatus.SUCCESS else None

        return _owner.run(on_its_thread)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return _owner.run(lambda solvers: solvers[self._key].solve(rhs))


class Analysis(NamedTuple):
    order: np.ndarray
    parents: np.ndarray
    """The elimination tree, by places in the order. A root has -1."""
    products: float
    """About how many a factorisation takes."""


def minimum_degree(upper: csc_matrix) -> Analysis:
    found = feral.analyze(_for_feral(upper), ordering="amd")
    products = float(np.sum(np.asarray(found.col_counts, float) ** 2))
    return Analysis(np.asarray(found.perm, int), np.asarray(found.etree_parent, int), products)


def _for_feral(upper: csc_matrix) -> Any:
    lower = upper.tocsr()
    starts, places = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return feral.CscMatrix(len(starts) - 1, starts, places, lower.data)
