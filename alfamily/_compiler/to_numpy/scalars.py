"""Operations on NumPy scalars, which cost a tenth of those on arrays of one entry.

Without lanes, most operations have only such operands.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np


def _pick(which: Any, yes: Any, no: Any) -> Any:
    return yes if which else no


_ANY_TYPE: dict[str, Callable] = {
    "abs": operator.abs,
    "add": operator.add,
    "and": operator.and_,
    "eq": operator.eq,
    "le": operator.le,
    "lt": operator.lt,
    "max": lambda a, b: a if a >= b or a != a else b,
    "min": lambda a, b: a if a <= b or a != a else b,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "select": _pick,
    "sqrt": np.sqrt,
    "sub": operator.sub,
}


def on_scalars(operation: str, result: np.dtype) -> Callable | None:
    if operation == "convert" and result.kind in "bf":
        return result.type
    return (
        operator.truediv if operation == "div" and result.kind == "f" else _ANY_TYPE.get(operation)
    )
