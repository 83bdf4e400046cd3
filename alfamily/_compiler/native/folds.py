"""Reductions and scatters over long axes, as calls of routines."""

import math

import numpy as np

from . import tables, zeros
from .arrays import Array, Arrays, of_numbers
from .buffers import inner_axis
from .tables import Routine


def over_last_axis(arrays: Arrays, operation: str, terms: np.ndarray, source: Array) -> Array:
    """Reduce an array of cells of `source`."""
    buffers, shape, count = arrays.buffers, terms.shape[:-1], terms.shape[-1]
    if math.prod(shape) > 1 and np.all(np.diff(terms, axis=inner_axis(shape)) == 1):
        starts = chunk_starts(shape, buffers.chunk)  # a chunk of results takes a chunk of terms
        targets, terms = buffers.own(shape)[starts].ravel(), terms[starts].reshape(-1, count)
        routine = Routine("fold", source.dtype, buffers.chunk, operation)
        counts = np.full(targets.size, count - 1)
        calls = tables.ragged_rows(routine, [targets, terms[:, 0]], counts, [terms[:, 1:]])
        return arrays.filled_by(calls, shape, source.dtype)
    places = np.repeat(np.arange(math.prod(shape)), count)
    return at_places(arrays, operation, places, terms.ravel(), shape, source)


def at_places(
    arrays: Arrays,
    operation: str,
    places: np.ndarray,
    terms: np.ndarray,
    shape: tuple[int, ...],
    source: Array,
) -> Array:
    """Combine the cells that have the same place in the flattened result. Each place has some."""
    buffers, dtype = arrays.buffers, source.dtype

    def folded(places: np.ndarray, terms: np.ndarray, shape: tuple[int, ...]) -> Array:
        targets = buffers.own(shape).ravel()[places]
        calls = tables.fold_in_any_order(operation, targets, terms, dtype, buffers.chunk)
        return arrays.filled_by(calls, shape, dtype)

    if not (source.has_strewn_zeros and operation == "add"):
        return folded(places, terms, shape)
    if not (is_term := terms != zeros.cell(arrays, dtype)).any():
        return of_numbers(np.zeros(shape, dtype))
    kept, places = np.unique(places[is_term], return_inverse=True)
    is_kept = np.isin(np.arange(math.prod(shape)), kept).reshape(shape)
    return zeros.among_zeros(arrays, folded(places, terms[is_term], kept.shape), is_kept)


def chunk_starts(shape: tuple[int, ...], chunk: int) -> tuple[slice, ...]:
    return (*[slice(None)] * inner_axis(shape), slice(None, None, chunk))
