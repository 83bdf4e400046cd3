"""Sums of products, such as a matrix times a vector or a matrix, a tile of results at a time.

Each term is combined as it is made, and each factor that is read serves a row or a column of the
tile. So the processor waits neither for memory nor for the last sum.
"""

import math

import numpy as np

from . import tables
from .arrays import Array, Arrays
from .buffers import Buffers, inner_axis
from .folds import chunk_starts
from .graph import OWN
from .tables import Call, Routine

TILE = 4, 3  # its twelve sums and its factors fill the sixteen registers of AVX2


def pays(arrays: Arrays, a: Array, b: Array) -> bool:
    """Whether tiles beat making the terms as an array, which skips the zeros that it knows of."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    is_short = min(a.shape[-1], b.shape[-1]) <= arrays.longest_written
    if is_short or a.has_strewn_zeros or b.has_strewn_zeros:
        return False
    vector, matrix = sorted((a, b), key=lambda factor: factor.size)
    if math.prod(shape) > matrix.size:
        return True
    if vector.size == matrix.size or arrays.is_written_out(shape[:-1]):
        return False
    if any(own.numbers is not None or max(map(len, arrays.cuts(own))) > 1 for own in (a, b)):
        return False
    # A matrix that lies the wrong way is worth a copy, if that is made once for a whole loop.
    cells, graph = arrays.cells(matrix), arrays.graph
    is_hoisted = graph.region_for(graph.owners(cells)) is not graph.region
    return is_hoisted or _is_regular(arrays.buffers, cells, inner_axis(shape[:-1]))


def over_last_axis(arrays: Arrays, operation: str, a: Array, b: Array) -> Array:
    """By "add", the sum of `a * b`; by "max", the largest magnitude of it."""
    buffers, (*shape, count) = arrays.buffers, np.broadcast_shapes(a.shape, b.shape)
    inner, starts = inner_axis(shape), chunk_starts(shape := tuple(shape), buffers.chunk)
    a, b = sorted((a, b), key=lambda factor: factor.shape[inner] == 1)
    # The axes of both factors come first, then those of `a` alone, then those of `b` alone.
    kinds = np.where(np.equal(a.shape, 1), 2, np.equal(b.shape, 1))[:-1]
    order = np.argsort(kinds, kind="stable")
    targets = buffers.own(shape)[starts]
    sizes = [math.prod(np.compress(kinds == kind, targets.shape)) for kind in range(3)]
    targets = targets.transpose(order).reshape(sizes)

    picks, runs = [], []
    for factor, size, most in zip((a, b), sizes[1:], TILE, strict=True):
        cells = _regular(buffers, arrays.cells(factor), inner, a.dtype)[starts][..., :2]
        side = most if size > 1 else 1  # the last tile repeats an entry, if it has room to spare
        picks.append(np.arange(size + -size % side).clip(max=size - 1).reshape(-1, side))
        runs.append(cells.transpose(*order, -1).reshape(sizes[0], size, -1)[:, picks[-1]])
    left, right = runs[0][:, :, None], runs[1][:, None]
    targets = targets[:, picks[0][:, None, :, None], picks[1][None, :, None, :]]
    firsts = left[..., 0], right[..., 0], targets.reshape(*targets.shape[:3], -1)
    columns = [left[..., 0, 1], right[..., 0, 1]]
    columns += [column for cells in firsts for column in np.moveaxis(cells, -1, 0)]
    routine = Routine("tile", a.dtype, buffers.chunk, operation, repeats=b.shape[inner] == 1)
    routine = routine._replace(height=targets.shape[3], width=targets.shape[4])
    columns, mirrored = np.broadcast_arrays(count, *columns), []
    is_needed = np.ones(columns[0].shape, bool)
    if _is_symmetric(arrays, a, b):
        is_needed, mirrored = _one_triangle(buffers, shape, picks, a.dtype)
    calls = tables.fixed_rows(routine, *(column[is_needed] for column in columns))
    return arrays.filled_by(calls + mirrored, shape, a.dtype)


def _is_symmetric(arrays: Arrays, a: Array, b: Array) -> bool:
    """Whether they make the product of a matrix and its own transpose."""
    if len(a.shape) != 3 or a.shape[0] != 1 or a.shape[1] == 1:
        return False
    return np.array_equal(arrays.cells(a), arrays.cells(b).swapaxes(0, 1))


def _one_triangle(
    buffers: Buffers, shape: tuple[int, ...], picks: list[np.ndarray], dtype: np.dtype
) -> tuple[np.ndarray, list[Call]]:
    """Which tiles reach the lower triangle, and the copies that fill the place of the others."""
    (chunks, rows), cells = picks, buffers.own(shape)
    is_needed = rows[None, :, -1] >= buffers.chunk * chunks[:, None, 0]
    i, j = np.indices(shape)
    is_left = ~is_needed[j // (buffers.chunk * chunks.shape[1]), i // rows.shape[1]]
    return is_needed[None], tables.copies(cells[is_left], cells.T[is_left], dtype, buffers.chunk)


def _is_regular(buffers: Buffers, cells: np.ndarray, inner: int) -> bool:
    """Whether the terms are one stride apart in one buffer, and a chunk's cells are in a row."""
    strides = np.diff(cells)
    if np.any(strides != strides.flat[0]) or abs(strides.flat[0]) >= OWN // 2:
        return False
    return buffers.chunk == 1 or bool(np.all(np.diff(cells, axis=inner) == 1))


def _regular(buffers: Buffers, cells: np.ndarray, inner: int, dtype: np.dtype) -> np.ndarray:
    """The cells of the same array, or of a copy that is regular."""
    if _is_regular(buffers, cells, inner):
        return cells
    return np.moveaxis(buffers.copied(np.moveaxis(cells, inner, -1), dtype), -1, inner)
