"""Skip the zeros that are strewn through an array, as they are through the derivatives of a sum.

Forward mode starts from a constant that is nearly all zeros. Where each term has few variables, as
in a sum over pairs, what follows from it stays so. An operation on such an array is done only on a
list of the entries that need not be zero. So a dense Hessian costs what its small terms do.
"""

import numpy as np

from .arrays import Array, Arrays, of_cells, of_numbers

# What an entry of such a list costs, in entries of a whole array: for its tables, and for each cell
# of a chunk, since it must be copied alone.
LIST_COST, LIST_COST_PER_CELL = 2, 2


def cell(arrays: Arrays, dtype: np.dtype) -> int:
    return arrays.graph.constant(0, dtype).cell


def may_be_in(operands: tuple[Array, ...]) -> bool:
    return any(a.has_strewn_zeros or (a.numbers is not None and a.size > 1) for a in operands)


def to_compute(arrays: Arrays, operation: str, operands: tuple[Array, ...]) -> np.ndarray | None:
    """Which entries of an entrywise operation need not be zero, if it pays to list them."""
    if not (may_be_in(operands) and operands[-1].dtype.kind == "f" and arrays.graph.drops_zeros):
        return None
    shape = np.broadcast_shapes(*(a.shape for a in operands))
    if arrays.is_written_out(shape) or (is_zero := _in_result(arrays, operation, operands)) is None:
        return None
    is_kept = ~np.broadcast_to(is_zero, shape)
    cost = (LIST_COST + LIST_COST_PER_CELL * arrays.buffers.chunk) * np.count_nonzero(is_kept)
    if not 0 < cost < is_kept.size:
        return None
    arrays.graph.has_dropped_a_zero |= operation in ("div", "mul")
    return is_kept


def _known(arrays: Arrays, a: Array) -> np.ndarray:
    if a.numbers is not None:
        return a.numbers == 0
    return a.cells == cell(arrays, a.dtype) if a.has_strewn_zeros else np.zeros((), bool)


def _in_result(arrays: Arrays, operation: str, operands: tuple[Array, ...]) -> np.ndarray | None:
    zeros = [_known(arrays, a) for a in operands]
    if operation in ("abs", "convert", "div", "neg"):
        return zeros[0]
    if operation == "mul":
        return zeros[0] | zeros[1]
    if operation == "select" and operands[0].numbers is not None:
        return np.where(operands[0].numbers, *zeros[1:])
    return zeros[-2] & zeros[-1] if operation in ("add", "select", "sub") else None


def only_term(arrays: Arrays, factor: Array) -> np.ndarray | None:
    """The place of the one entry along the last axis that need not be zero, if each sum has one."""
    if not arrays.graph.drops_zeros or arrays.is_written_out(factor.shape):
        return None
    is_term = ~np.broadcast_to(_known(arrays, factor), factor.shape)
    if np.any(np.count_nonzero(is_term, axis=-1) != 1):
        return None
    arrays.graph.has_dropped_a_zero = True
    return np.argmax(is_term, axis=-1)


def listed(arrays: Arrays, a: Array, is_kept: np.ndarray) -> Array:
    if a.numbers is not None:
        return of_numbers(np.broadcast_to(a.numbers, is_kept.shape)[is_kept])
    return arrays.plain(of_cells(np.broadcast_to(arrays.cells(a), is_kept.shape)[is_kept], a.dtype))


def among_zeros(arrays: Arrays, entries: Array, is_kept: np.ndarray) -> Array:
    cells = np.full(is_kept.shape, cell(arrays, entries.dtype))
    cells[is_kept] = arrays.cells(entries)
    return of_cells(cells, entries.dtype, has_strewn_zeros=True)
