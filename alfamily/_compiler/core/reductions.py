"""Sums and their like, the place of an extreme, and matrix products."""

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .interface import BOOL, INDEX, Core, Lowering, Value, result_of
from .moves import counted


def _identity(operation: str, dtype: np.dtype) -> Any:
    if operation in ("max", "min") and dtype != BOOL:
        info = np.iinfo(dtype) if dtype.kind in "iu" else None
        least, most = (info.min, info.max) if info else (-np.inf, np.inf)
        return least if operation == "max" else most
    return ~dtype.type(0) if operation in ("and", "min") else operation == "mul"


def _reduction(operation: str) -> Lowering:
    def lowering(core: Core, equation: JaxprEqn, a: Value) -> Value:
        result, axes = result_of(equation), tuple(equation.params["axes"])
        if not math.prod(a.shape):
            return core.constant(np.full(result.shape, _identity(operation, a.dtype), a.dtype))
        return core.reduce(operation, a, axes) if axes else a

    return lowering


def _position(extreme: str) -> Lowering:
    """Of the first extreme, or the first NaN."""

    def lowering(core: Core, equation: JaxprEqn, a: Value) -> Value:
        (axis,) = equation.params["axes"]
        others = [other for other in range(len(a.shape)) if other != axis]
        best = core.broadcast(core.reduce(extreme, a, (axis,)), a.shape, others)
        is_best = core.entrywise("or", core.entrywise("eq", a, best), core.entrywise("ne", a, a))
        places = counted(core, a.shape, axis, INDEX)
        places = core.entrywise("select", is_best, places, core.number(a.shape[axis] - 1, places))
        return core.convert(core.reduce("min", places, (axis,)), result_of(equation).dtype)

    return lowering


def _dot(core: Core, equation: JaxprEqn, a: Value, b: Value) -> Value:
    result = result_of(equation)
    if not math.prod(a.shape):
        return core.constant(np.zeros(result.shape, result.dtype))
    a, b = core.convert(a, result.dtype), core.convert(b, result.dtype)
    return core.product(a, b, equation.params["dimension_numbers"])


def axes_of_factor(shape: tuple[int, ...], dimensions: tuple, side: int) -> tuple[list, list, list]:
    """The batch axes, the free axes and the summed axes of one side of a product."""
    summed, batch = (list(axes[side]) for axes in dimensions)
    return batch, [axis for axis in range(len(shape)) if axis not in summed + batch], summed


def shape_of_product(a: tuple[int, ...], b: tuple[int, ...], dimensions: tuple) -> tuple[int, ...]:
    (batch, left, _), right = axes_of_factor(a, dimensions, 0), axes_of_factor(b, dimensions, 1)[1]
    return (*(a[axis] for axis in batch + left), *(b[axis] for axis in right))


LOWERINGS: dict[str, Lowering] = {
    **{f"reduce_{name}": _reduction(name) for name in ("and", "max", "min", "or")},
    "argmax": _position("max"),
    "argmin": _position("min"),
    "dot_general": _dot,
    "reduce_prod": _reduction("mul"),
    "reduce_sum": _reduction("add"),
}
