"""JAX's operations in NumPy, on arrays with a last axis of lanes.

That axis has size 1 where all lanes share a value. A rule takes an equation and gives a function
of its operands, or `None` to decline. The `BROADCASTING` rules also take operands in which any
other axis has size 1 in place of repeated entries, and the rest need each axis at its full size.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.forms import is_known
from ..jaxpr.walk import aval

Rule = Callable[[JaxprEqn], Callable | None]


def result_of(equation: JaxprEqn) -> Any:
    return aval(equation.outvars[0])


def lane_count(arrays: Sequence[np.ndarray]) -> int:
    return max([array.shape[-1] for array in arrays], default=1)


def filled(array: np.ndarray, shape: tuple[int, ...], lanes: int = 0) -> np.ndarray:
    """A new array of the full shape, with the array's own number of lanes unless one is given."""
    whole = np.empty((*shape, lanes or array.shape[-1]), array.dtype)
    whole[...] = array
    return whole


def is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def fits(equation: JaxprEqn) -> bool:
    """Whether it has a known form, on numbers that NumPy has too."""
    dtypes = (getattr(v.aval, "dtype", None) for v in (*equation.invars, *equation.outvars))
    return is_known(equation) and all(map(is_plain, dtypes))


def _divide(equation: JaxprEqn) -> Callable:
    if result_of(equation).dtype.kind == "f":
        return np.divide
    # Towards zero. A division by zero sets every bit.
    return lambda a, b: np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(equation: JaxprEqn) -> Callable:
    if result_of(equation).dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _convert(equation: JaxprEqn) -> Callable:
    dtype = result_of(equation).dtype

    def saturating(a: np.ndarray) -> np.ndarray:
        """XLA takes a float that no integer holds to the nearest one, and NaN to zero."""
        low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
        a = a.astype(np.float64)
        whole = np.where(np.isnan(a), 0, a).astype(dtype)
        return np.where(a <= low, low, np.where(a >= high, high, whole))

    is_cut = aval(equation.invars[0]).dtype.kind == "f" and dtype.kind in "iu"
    return saturating if is_cut else operator.methodcaller("astype", dtype)


def _integer_power(equation: JaxprEqn) -> Callable:
    power = equation.params["y"]

    def by_products(a: np.ndarray) -> np.ndarray:
        product = functools.reduce(np.multiply, [a] * abs(power))
        return product if power > 0 else 1 / product

    return by_products if 0 < abs(power) <= 4 else lambda a: a**power


def _select(equation: JaxprEqn) -> Callable:
    if aval(equation.invars[0]).dtype == bool:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _reduce_precision(equation: JaxprEqn) -> Callable | None:
    dtype, given = result_of(equation).dtype, equation.params
    dropped = np.finfo(dtype).nmant - given["mantissa_bits"]
    if given["exponent_bits"] != np.finfo(dtype).nexp or dropped <= 0:
        return None

    def to_nearest_even(a: np.ndarray) -> np.ndarray:
        bits = a.view(f"u{dtype.itemsize}")
        bits = bits + ((bits >> dropped) & 1) + ((1 << (dropped - 1)) - 1)
        return np.where(np.isnan(a), a, (bits >> dropped << dropped).view(dtype))

    return to_nearest_even


def _shift_right(equation: JaxprEqn) -> Callable | None:
    return np.right_shift if result_of(equation).dtype.kind == "u" else None


def _reduction(combine: np.ufunc) -> Rule:
    def rule(equation: JaxprEqn) -> Callable:
        axes, dtype = equation.params["axes"], result_of(equation).dtype
        if aval(equation.invars[0]).size or combine.identity is not None:
            return lambda a: combine.reduce(a, axes, dtype)
        if dtype.kind in "iu":
            ends = np.iinfo(dtype).min, np.iinfo(dtype).max
        else:
            ends = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
        return lambda a: combine.reduce(a, axes, initial=ends[combine is np.minimum])

    return rule


def _position(find: Callable) -> Rule:
    return lambda e: lambda a: find(a, *e.params["axes"]).astype(result_of(e).dtype)


def _iota(equation: JaxprEqn) -> Callable:
    result, axis = result_of(equation), equation.params["dimension"]
    return lambda: np.indices(result.shape, result.dtype)[axis][..., None]


def _reshape(equation: JaxprEqn) -> Callable | None:
    shape = (*result_of(equation).shape, -1)
    return None if equation.params["dimensions"] is not None else lambda a: a.reshape(shape)


def _slice(equation: JaxprEqn) -> Callable:
    given = equation.params
    strides = given["strides"] or [1] * result_of(equation).ndim
    return operator.itemgetter(
        tuple(map(slice, given["start_indices"], given["limit_indices"], strides))
    )


def _assembling(equation: JaxprEqn, places: Sequence[tuple], parts: Sequence[int]) -> Callable:
    """Write the given operands, in that order, to their places in a new array."""
    shape, dtype = result_of(equation).shape, result_of(equation).dtype
    writes = list(zip(places, parts, strict=True))

    def assemble(*operands: np.ndarray) -> np.ndarray:
        whole = np.empty((*shape, lane_count(operands)), dtype)
        for place, part in writes:
            whole[place] = operands[part]
        return whole

    return assemble


def _along(axis: int, index: Any) -> tuple:
    return (*[slice(None)] * axis, index)


def _pieces(axis: int, sizes: Sequence[int]) -> list[tuple]:
    ends = np.cumsum(sizes).tolist()
    return [_along(axis, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]


def _concatenate(equation: JaxprEqn) -> Callable:
    axis = equation.params["dimension"]
    places = _pieces(axis, [aval(v).shape[axis] for v in equation.invars])
    return _assembling(equation, places, range(len(places)))


def _stack(equation: JaxprEqn) -> Callable:
    parts = range(len(equation.invars))
    return _assembling(equation, [_along(equation.params["axis"], k) for k in parts], parts)


def _pad(equation: JaxprEqn) -> Callable | None:
    padding = equation.params["padding_config"]
    if any(min(low, high) < 0 for low, high, _ in padding):
        return None
    inside = tuple(
        slice(low, size - high, gap + 1)
        for (low, high, gap), size in zip(padding, result_of(equation).shape, strict=True)
    )
    return _assembling(equation, [(), inside], [1, 0])


def _split(equation: JaxprEqn) -> Callable:
    places = _pieces(equation.params["axis"], equation.params["sizes"])
    return lambda a: [a[place] for place in places]


def _sort(equation: JaxprEqn) -> Callable:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        operands = np.broadcast_arrays(*operands)
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(a, order, axis) for a in operands]

    return sort


def _top_k(equation: JaxprEqn) -> Callable | None:
    operand = aval(equation.invars[0])

    def top(a: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(-a, 0, kind="stable")[: equation.params["k"]]
        return [np.take_along_axis(a, order, 0), order.astype(np.int32)]

    return top if operand.ndim == 1 and operand.dtype.kind == "f" else None


def _bitcast(equation: JaxprEqn) -> Callable:
    result = result_of(equation)

    def reinterpret(a: np.ndarray) -> np.ndarray:
        by_lane = np.ascontiguousarray(np.moveaxis(a, -1, 0)).reshape(a.shape[-1], -1)
        return np.moveaxis(by_lane.view(result.dtype).reshape(-1, *result.shape), 0, -1)

    return reinterpret


def matrix_axes(equation: JaxprEqn, side: int, *, summed_last: bool) -> tuple[list[int], list[int]]:
    """The order of axes, and then the shape, that make a factor a stack of matrices."""
    summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
    shape = aval(equation.invars[side]).shape
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
    groups = (batch, free, summed) if summed_last else (batch, summed, free)
    sizes = [math.prod(shape[axis] for axis in group) for group in groups]
    return [axis for group in groups for axis in group], sizes


def _dot(equation: JaxprEqn) -> Callable:
    """One matrix product for each lane."""
    result = result_of(equation)

    def as_matrices(side: int) -> Callable:
        order, sizes = matrix_axes(equation, side, summed_last=side == 0)
        return lambda a: np.ascontiguousarray(a.transpose(-1, *order), result.dtype).reshape(
            a.shape[-1], *sizes
        )

    left, right = as_matrices(0), as_matrices(1)
    lanes_last = (*range(1, result.ndim + 1), 0)
    return lambda a, b: np.ascontiguousarray(
        (left(a) @ right(b)).reshape(-1, *result.shape).transpose(lanes_last)
    )


_PLAIN: dict[str, Callable] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": lambda a, power: np.power(a, power.astype(a.dtype, copy=False)),
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "sign": np.sign,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}

ELEMENTWISE: dict[str, Rule] = {
    **{name: lambda _, function=function: function for name, function in _PLAIN.items()},
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "reduce_precision": _reduce_precision,
    "rem": _remainder,
    "select_n": _select,
    "shift_right_logical": _shift_right,
}

BROADCASTING: dict[str, Rule] = {
    **ELEMENTWISE,
    "concatenate": _concatenate,
    "pad": _pad,
    "stack": _stack,
}

RULES: dict[str, Rule] = {
    **BROADCASTING,
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "bitcast_convert_type": _bitcast,
    "dot_general": _dot,
    "iota": _iota,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda e: lambda a: np.flip(a, e.params["dimensions"]),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": lambda e: operator.methodcaller("squeeze", e.params["dimensions"]),
    "tile": lambda e: lambda a: np.tile(a, (*e.params["reps"], 1)),
    "top_k": _top_k,
    "transpose": lambda e: operator.methodcaller("transpose", *e.params["permutation"], -1),
    "unstack": lambda e: lambda a: list(np.moveaxis(a, e.params["axis"], 0)),
}
