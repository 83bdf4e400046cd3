"""How JAX's common operations act on arrays whose last axis is the lanes.

A rule takes the equation, the number of lanes and the inputs. It returns `None` to decline.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from . import unrolled
from .walk import aval

LONGEST_UNROLLED = 10  # a reduction this short is written out, and so fuses with its neighbours


@dataclass
class Lanes:
    array: Array
    cost: int = 0


def spread(value: Any, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """A value as an array with a lane axis, broadcast to `shape` if that is given."""
    is_own = isinstance(value, Lanes)
    array = value.array if is_own else jnp.asarray(value)
    rank = array.ndim - is_own
    shape = array.shape[:rank] if shape is None else shape
    if is_own and array.shape[:-1] == shape:
        return array
    return lax.broadcast_in_dim(array, (*shape, width), (*range(rank), *[len(shape)] * is_own))


def result_shape(equation: JaxprEqn) -> tuple[int, ...]:
    return aval(equation.outvars[0]).shape


def _elementwise(equation: JaxprEqn, width: int, *inputs: Any) -> Array:
    return equation.primitive.bind(
        *(spread(v, width, result_shape(equation)) for v in inputs), **equation.params
    )


def _same_parameters(equation: JaxprEqn, width: int, *inputs: Any) -> Any:
    return equation.primitive.bind(*(spread(v, width) for v in inputs), **equation.params)


def _broadcast(equation: JaxprEqn, width: int, value: Lanes) -> Array:
    shape = result_shape(equation)
    return lax.broadcast_in_dim(
        value.array, (*shape, width), (*equation.params["broadcast_dimensions"], len(shape))
    )


def _reshape(equation: JaxprEqn, width: int, value: Lanes) -> Array | None:
    return (
        value.array.reshape(*result_shape(equation), width)
        if equation.params["dimensions"] is None
        else None
    )


def _transpose(equation: JaxprEqn, width: int, value: Lanes) -> Array:
    return lax.transpose(value.array, (*equation.params["permutation"], value.array.ndim - 1))


def _slice(equation: JaxprEqn, width: int, value: Lanes) -> Array:
    given = equation.params
    strides = given["strides"] and (*given["strides"], 1)
    return lax.slice(
        value.array, (*given["start_indices"], 0), (*given["limit_indices"], width), strides
    )


def _pad(equation: JaxprEqn, width: int, value: Any, filler: Any) -> Array | None:
    if isinstance(filler, Lanes):
        return None
    return lax.pad(value.array, filler, (*equation.params["padding_config"], (0, 0, 0)))


def _gather(equation: JaxprEqn, width: int, value: Any, indices: Any) -> Array | None:
    if isinstance(indices, Lanes):
        return None
    given, numbers = equation.params, equation.params["dimension_numbers"]
    changed = {
        "dimension_numbers": numbers._replace(
            offset_dims=(*numbers.offset_dims, len(result_shape(equation)))
        ),
        "slice_sizes": (*given["slice_sizes"], width),
    }
    return equation.primitive.bind(value.array, indices, **given | changed)


def _scatter(
    equation: JaxprEqn, width: int, value: Any, indices: Any, updates: Any
) -> Array | None:
    if isinstance(indices, Lanes):
        return None
    updates, numbers = spread(updates, width), equation.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
    return equation.primitive.bind(
        spread(value, width), indices, updates, **equation.params | {"dimension_numbers": numbers}
    )


def _fold(combine: Callable, array: Array, axis: int) -> Array:
    parts = [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]
    return functools.reduce(combine, parts)


def _reduction(combine: Callable) -> Callable:
    def rule(equation: JaxprEqn, width: int, value: Lanes) -> Array:
        array, axes = value.array, equation.params["axes"]
        if not all(0 < array.shape[axis] <= LONGEST_UNROLLED for axis in axes):
            return _same_parameters(equation, width, Lanes(lax.optimization_barrier(array)))
        for axis in sorted(axes, reverse=True):
            array = _fold(combine, array, axis)
        return array

    return rule


def _dot(equation: JaxprEqn, width: int, left: Any, right: Any) -> Array | None:
    """A product of two arrays that both have lanes, as a multiplication and a sum."""
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    shape, dtype = result_shape(equation), aval(equation.outvars[0]).dtype
    left, right = spread(left, width), spread(right, width)
    summed = tuple(left.shape[axis] for axis in left_sum)
    if not 0 < math.prod(summed) <= 64 or dtype.kind != "f":
        return None
    count = math.prod(summed)

    def slices(array: Array, sums: tuple, batch: tuple, place: int) -> list[Array]:
        free = [axis for axis in range(array.ndim - 1) if axis not in (*sums, *batch)]
        array = lax.transpose(array.astype(dtype), (*sums, *batch, *free, array.ndim - 1))
        array = lax.optimization_barrier(array.reshape(count, *array.shape[len(sums) :]))
        axes = (*range(len(batch)), *range(place, place + len(free)), len(shape))
        return [
            lax.broadcast_in_dim(lax.index_in_dim(array, i, keepdims=False), (*shape, width), axes)
            for i in range(count)
        ]

    lefts = slices(left, left_sum, left_batch, len(left_batch))
    rights = slices(right, right_sum, right_batch, left.ndim - 1 - len(left_sum))
    return functools.reduce(lax.add, map(lax.mul, lefts, rights))


def _cholesky(equation: JaxprEqn, width: int, matrix: Lanes) -> Array | None:
    fits = matrix.array.ndim == 3 and len(matrix.array) <= unrolled.LARGEST
    return unrolled.cholesky(matrix.array) if fits else None


def _triangular_solve(equation: JaxprEqn, width: int, matrix: Any, rhs: Any) -> Array | None:
    matrix, rhs, given = spread(matrix, width), spread(rhs, width), equation.params
    is_plain = given["left_side"] and given["lower"] and not given["unit_diagonal"]
    if not (is_plain and matrix.ndim == 3 and len(matrix) <= unrolled.LARGEST):
        return None
    return unrolled.substitute(matrix, rhs, given["transpose_a"])


_ELEMENTWISE = """abs acos add add_any and asin atan atan2 ceil clamp convert_element_type copy cos
    cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max
    min mul ne neg not or pow reduce_precision rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor"""

RULES: dict[str, Callable] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(
        ["concatenate", "rev", "split", "squeeze", "stack", "unstack"], _same_parameters
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "reduce_sum": _reduction(lax.add),
    "reduce_prod": _reduction(lax.mul),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_or": _reduction(lax.bitwise_or),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}

# What the user's functions may hold, to run by these rules. The factorisations are left out: they
# give NaN in other places than LAPACK does, which only the solver knows how to read.
TESTED = (RULES.keys() | {"iota"}) - {"cholesky", "triangular_solve"}
