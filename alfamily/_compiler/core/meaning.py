"""What the core's operations mean, as NumPy functions.

Their arrays have a last axis of lanes, which has size 1 where all lanes share a value.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .reductions import axes_of_factor, shape_of_product


def lane_count(arrays: Sequence[np.ndarray]) -> int:
    return max([array.shape[-1] for array in arrays], default=1)


def filled(array: np.ndarray, shape: tuple[int, ...], lanes: int = 0) -> np.ndarray:
    """A new array of the full shape, with the array's own number of lanes unless one is given."""
    whole = np.empty((*shape, lanes or array.shape[-1]), array.dtype)
    whole[...] = array
    return whole


def _divide_integers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Towards zero. A division by zero sets every bit."""
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _saturating(dtype: np.dtype) -> Callable:
    """XLA takes a float that no integer holds to the nearest one, and NaN to zero."""
    low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)

    def convert(a: np.ndarray) -> np.ndarray:
        a = a.astype(np.float64)
        whole = np.where(np.isnan(a), 0, a).astype(dtype)
        return np.where(a <= low, low, np.where(a >= high, high, whole))

    return convert


ENTRYWISE: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2
        expm1 floor log log1p log2 pow sin sinh sqrt tan tanh""".split()
    },
    "and": np.bitwise_and,
    "div": np.divide,
    "eq": np.equal,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "round": lambda a: np.trunc(a) + np.trunc(2 * np.modf(a)[0]),  # a tie goes away from zero
    "roundeven": np.rint,
    "select": np.where,
    "shift_right": np.right_shift,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
"""Those of a reduction are ufuncs, with their `reduce` and `at`."""
_OF_INTEGERS: dict[str, Callable] = {
    "div": _divide_integers,
    "rem": lambda a, b: np.where(b == 0, a, np.fmod(a, b)),
}


def entrywise(operation: str, given: np.dtype, result: np.dtype) -> Callable | None:
    """For operands of the `given` dtype. NumPy lacks a few of the C library's functions."""
    if operation == "bitcast":
        return operator.methodcaller("view", result)
    if operation == "convert":
        is_cut = given.kind == "f" and result.kind in "iu"
        return _saturating(result) if is_cut else operator.methodcaller("astype", result)
    if given.kind != "f" and operation in _OF_INTEGERS:
        return _OF_INTEGERS[operation]
    return ENTRYWISE.get(operation)


def reduce(operation: str, axes: tuple[int, ...]) -> Callable:
    combine = ENTRYWISE[operation].reduce
    return lambda a: combine(a, axes, a.dtype)


def product(a: tuple[int, ...], b: tuple[int, ...], dimensions: tuple) -> Callable:
    """One matrix product for each lane, of factors with these shapes."""

    def as_matrices(shape: tuple[int, ...], side: int) -> Callable:
        batch, free, summed = axes_of_factor(shape, dimensions, side)
        groups = (batch, summed, free) if side else (batch, free, summed)
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda a: np.ascontiguousarray(a.transpose(-1, *order)).reshape(a.shape[-1], *sizes)

    left, right, shape = as_matrices(a, 0), as_matrices(b, 1), shape_of_product(a, b, dimensions)
    lanes_last = (*range(1, len(shape) + 1), 0)
    return lambda a, b: np.ascontiguousarray(
        (left(a) @ right(b)).reshape(-1, *shape).transpose(lanes_last)
    )


def take(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` are in the flattened matrix, as for `put`."""
    flat = matrix.reshape(-1, matrix.shape[-1])
    if places.shape[-1] == 1:
        return flat.take(places[..., 0], axis=0)
    return flat[places, np.arange(flat.shape[1])]


def put(operation: str) -> Callable:
    write = np.put if operation == "set" else ENTRYWISE[operation].at

    def written(matrix: np.ndarray, places: np.ndarray, updates: np.ndarray) -> np.ndarray:
        if (lanes := lane_count((matrix, places, updates))) > 1:
            places = places * lanes + np.arange(lanes)
            updates = filled(updates, updates.shape[:-1], lanes)
        whole = filled(matrix, matrix.shape[:-1], lanes)
        write(whole.reshape(-1), places.ravel(), updates.ravel())
        return whole

    return written
