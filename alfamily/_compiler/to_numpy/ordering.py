"""Sorting in NumPy, on arrays with a last axis of lanes."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.walk import aval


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


RULES = {"sort": _sort, "top_k": _top_k}
