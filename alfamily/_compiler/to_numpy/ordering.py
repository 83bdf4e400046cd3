"""Sorting in NumPy, on arrays with a last axis of lanes."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from ..core.recipes import Recipe, recipe
from ..jaxpr.walk import aval


@recipe
def _sorting(axis: int, keys: int) -> Callable:
    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        operands = np.broadcast_arrays(*operands)
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(a, order, axis) for a in operands]

    return sort


@recipe
def _largest(count: int) -> Callable:
    def top(a: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(-a, 0, kind="stable")[:count]
        return [np.take_along_axis(a, order, 0), order.astype(np.int32)]

    return top


def _sort(equation: JaxprEqn) -> Recipe:
    return _sorting(equation.params["dimension"], equation.params["num_keys"])


def _top_k(equation: JaxprEqn) -> Recipe | None:
    operand = aval(equation.invars[0])
    return (
        _largest(equation.params["k"]) if operand.ndim == 1 and operand.dtype.kind == "f" else None
    )


RULES = {"sort": _sort, "top_k": _top_k}
