"""Solve with a sparse symmetric matrix inside native code, by LDLᵀ without pivoting.

The pattern and the order of elimination are known while tracing, so the factorisation is one table
of products. A column is stored as the chunks of rows in which it has entries. So a dense block
is factorised a vector register at a time, and a sparse one pays for few zeros. The arithmetic is in
float64, whatever the matrix is in.
"""

from functools import cache

import jax.core
import numpy as np
from jax import Array as JaxArray
from jax.extend.core import Primitive

from . import tables, zeros
from .arrays import Array, of_cells
from .graph import OWN, Node
from .operations import Operations
from .tables import Call, Routine

_DOUBLE = np.dtype(np.float64)


class Elimination:
    """The pattern of a factor.

    `rows` and `columns` place each entry of one triangle once, and the whole diagonal. `order`
    lists the unknowns as they are eliminated. Apart from it, all here is in that new numbering.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        self.order, place = order, np.argsort(order)
        self.given_columns, self.given_rows = np.sort([place[rows], place[columns]], axis=0)
        below: list[set[int]] = [set() for _ in order]
        for row, column in zip(self.given_rows.tolist(), self.given_columns.tolist(), strict=True):
            below[column].add(row)
        for column, own in enumerate(below):
            own.discard(column)
            if own:  # its parent in the elimination tree inherits its rows
                below[min(own)] |= own
        self.columns = np.repeat(np.arange(order.size), list(map(len, below)))
        """With `rows`, the factor's entries below the diagonal, column by column."""
        self.rows = np.array([row for own in below for row in sorted(own)], np.int64)
        self.storage = cache(lambda chunk: _Storage(self, chunk))


def solve(elimination: Elimination, entries: JaxArray, rhs: JaxArray) -> list[JaxArray]:
    """The solution, and the pivots, whose signs are those of the eigenvalues.

    Only native code can run it. There, solves with the same entries share one factorisation.
    """
    return solve_p.bind(entries, rhs, elimination=elimination)


solve_p = Primitive("alfamily_sparse_solve")
solve_p.multiple_results = True
solve_p.def_abstract_eval(lambda _, rhs, **__: [jax.core.ShapedArray(rhs.shape, rhs.dtype)] * 2)


class _Storage:
    """A factor's buffer holds the chunks of LD, and then those of L."""

    def __init__(self, pattern: Elimination, chunk: int) -> None:
        self._chunk, self._height, diagonal = (
            chunk,
            pattern.order.size,
            np.arange(pattern.order.size),
        )
        keys = self._key(np.r_[pattern.rows, diagonal], np.r_[pattern.columns, diagonal])
        self._keys = np.unique(keys)
        self.half = self._keys.size * chunk
        self.pivots = self.position(diagonal, diagonal)
        self.below = self.position(pattern.rows, pattern.columns)
        self._pattern = pattern
        # Entry (j, k) takes column k, from that entry down, off column j.
        ends = np.searchsorted(self._keys, (pattern.columns + 1) * self._height)
        self._counts = ends - self.below // chunk
        self.products = int(self._counts.sum())

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return columns * self._height + rows // self._chunk

    def position(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        chunks = np.searchsorted(self._keys, self._key(rows, columns))
        return chunks * self._chunk + rows % self._chunk

    def factorisation(self) -> list[Call]:
        """Left-looking, in place. A column's first chunk has its pivot, and scrap above that."""
        chunk, counts = self._chunk, self._counts
        sources = tables.spread(self.below // chunk, counts)
        rows = self._keys[sources] % self._height * chunk
        targets = self.position(rows, np.repeat(self._pattern.rows, counts)) // chunk
        order = np.argsort(targets, kind="stable")
        own = OWN + chunk * np.arange(self._keys.size)
        heads = [own, own, own + self.half, OWN + self.pivots[self._keys // self._height]]
        terms = [
            OWN + self.half + chunk * sources[order],
            OWN + np.repeat(self.below, counts)[order],
        ]
        routine = Routine("products", _DOUBLE, chunk, "sub", repeats=True, ending="quotient")
        return tables.ragged_rows(routine, heads, np.bincount(targets, minlength=own.size), terms)

    def substitutions(self, factor: Node, rhs: np.ndarray) -> list[Call]:
        """Forward with L, over D, and back with Lᵀ. The term that is ready last comes last.

        The result's buffer holds the solution, and then what the forward pass gave.
        """
        pattern, plain = self._pattern, Routine("products", _DOUBLE, 1, "sub")
        own, lower = OWN + pattern.order, factor.cell + self.half + self.below
        halfway, by_row = own + own.size, np.argsort(pattern.rows, kind="stable")
        forward = tables.ragged_rows(
            plain._replace(ending="quotient"),
            [halfway, rhs[pattern.order], own, factor.cell + self.pivots],
            np.bincount(pattern.rows, minlength=own.size),
            [lower[by_row], halfway[pattern.columns[by_row]]],
        )
        return forward + tables.ragged_rows(
            plain,
            [own[::-1], own[::-1]],
            np.bincount(pattern.columns, minlength=own.size)[::-1],
            [lower[::-1], own[pattern.rows[::-1]]],
        )


def translated(
    core: Operations, elimination: Elimination, entries: Array, rhs: Array
) -> list[Array]:
    buffers, storage = core.buffers, elimination.storage(core.buffers.chunk)
    # The passes of a scan have different right-hand sides, and share one factor.
    core.afford(storage.products * core.lanes // core.repeats)
    matrix = np.full(storage.half, zeros.cell(core.arrays, _DOUBLE))
    given = storage.position(elimination.given_rows, elimination.given_columns)
    matrix[given] = core.arrays.cells(core.convert(entries, _DOUBLE))
    calls = tables.assembly(matrix, _DOUBLE, buffers.chunk) + storage.factorisation()
    factor = buffers.called(_DOUBLE, 2 * storage.half, calls)
    calls = storage.substitutions(factor, core.arrays.cells(core.convert(rhs, _DOUBLE)))
    found = buffers.called(_DOUBLE, 2 * buffers.size(rhs.shape), calls)
    solution = of_cells(found.cell + np.arange(rhs.size), _DOUBLE)
    pivots = of_cells(factor.cell + storage.pivots, _DOUBLE)
    return [core.convert(a, rhs.dtype) for a in (solution, pivots)]
