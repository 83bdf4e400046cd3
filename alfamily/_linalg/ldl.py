"""The sparse factorisation, on the host. The pattern is analysed once and then only refilled.

    [ H + diag    Jᵀ  ] [ dx ]     [ a ]
    [    J      -1/D  ] [ dy ] = - [ b ]

JᵀDJ is never formed, so a dense row fills nothing. The condensed matrix is positive definite
exactly when n of the eigenvalues here are positive. The matrix is quasi-definite once H + diag is
positive definite, so it is first factored without pivoting, and again with if that lost its digits.
"""

import threading

import numpy as np
from scipy.sparse import csc_matrix

from .._compiler.sparsity.colouring import Places
from .factors import Pivoted, Unpivoted, minimum_degree

HEAVY = 1000  # products for each entry, beyond which supernodes pay
REFINEMENTS = 8  # at most; they stop once one fails to halve the error
EXACT, ACCURATE = 1e-13, 1e-7  # backward errors: one that needs no refinement, and no pivots
NEGLIGIBLE = 1e-8  # a term of a row, beside the solution's largest entry

Factor = Unpivoted | Pivoted


class Factorisation:
    """Solves are pure functions of their arguments; the last factors are only a cache."""

    def __init__(self, jacobian: Places, hessian: Places, n: int, m: int) -> None:
        self.n, self._in_triangle = n, np.flatnonzero(hessian.rows <= hessian.columns)
        diagonal = np.arange(n + m)
        rows = np.concatenate([hessian.rows[self._in_triangle], jacobian.columns, diagonal])
        columns = np.concatenate([hessian.columns[self._in_triangle], n + jacobian.rows, diagonal])
        self._upper, self._slots = _zeros_at(rows, columns, n + m)
        self._in_x = self._slots[-(n + m) :][:n]

        rows, columns = self._upper.indices, np.repeat(diagonal, np.diff(self._upper.indptr))
        self._whole, slots = _zeros_at(np.r_[rows, columns], np.r_[columns, rows], n + m)
        self._mirror = np.empty(self._whole.nnz, np.intp)
        self._mirror[slots] = np.tile(np.arange(rows.size), 2)
        self._sizes = self._whole.copy()

        is_heavy = minimum_degree(self._upper).products > HEAVY * self._upper.nnz
        self._factors = [Pivoted("metis")] if is_heavy else [Unpivoted(), Pivoted("amd")]
        self._lock = threading.Lock()
        self._entries: np.ndarray | None = None
        self._positive: dict[Factor, int | None] = {}

    def solve(
        self, hessian: np.ndarray, jacobian: np.ndarray, diagonal: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, np.bool_]:
        """The solution, and whether the condensed matrix is positive definite."""
        entries = np.concatenate([hessian[self._in_triangle], jacobian, diagonal], dtype=float)
        found = None
        if np.isfinite(entries).all():
            with self._lock, np.errstate(all="ignore"):
                if self._entries is None or not np.array_equal(entries, self._entries):
                    self._refill(entries)
                found = self._solution(np.asarray(rhs, float))
        if found is None:
            return np.zeros_like(rhs), np.False_
        return found.astype(rhs.dtype), np.True_

    def _refill(self, entries: np.ndarray) -> None:
        self._entries, self._positive = None, {}  # Ctrl-C may come between any two lines
        self._upper.data = np.bincount(self._slots, entries)
        self._whole.data = self._upper.data[self._mirror]
        self._sizes.data = np.abs(self._whole.data)
        self._row_sizes = np.minimum(self._sizes @ np.ones(self._sizes.shape[0]), 1)
        self._entries = entries

    def _solution(self, rhs: np.ndarray) -> np.ndarray | None:
        """From the first factor that is accurate, or else from the best."""
        best, least = None, np.inf
        for factor in self._factors:
            if factor not in self._positive:
                floored = self._upper.copy()
                floored.data[self._in_x] += factor.least_pivot
                self._positive[factor] = factor.factor(floored)
            if (positive := self._positive[factor]) is None:
                continue
            solution, error = self._refined(factor, rhs)
            if not error >= least:
                # Only rounding can give more than n, as it does where rows are redundant.
                best, least = solution if positive >= self.n else None, error
            if not error > ACCURATE:
                break
        return best

    def _refined(self, factor: Factor, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """A solution, and the largest ratio of a row's residual to its terms."""
        solution = factor.solve(rhs)
        sizes = np.abs(solution)
        terms = self._sizes @ sizes + np.abs(rhs) + NEGLIGIBLE * sizes.max() * self._row_sizes
        terms += np.finfo(float).tiny
        residual = rhs - self._whole @ solution
        error = np.max(np.abs(residual) / terms)
        for _ in range(REFINEMENTS):
            if not error > EXACT:
                break
            improved = solution + factor.solve(residual)
            residual = rhs - self._whole @ improved
            last, new = error, np.max(np.abs(residual) / terms)
            if new < last:
                solution, error = improved, new
            if not new < last / 2:
                break
        return solution, error


def _zeros_at(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[csc_matrix, np.ndarray]:
    """A square matrix with those places, and where each of them is in its data."""
    keys, slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(size + 1, dtype=np.int64) * size)
    return csc_matrix((np.zeros(keys.size), keys % size, starts), (size, size)), slots
