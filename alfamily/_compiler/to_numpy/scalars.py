"""Operations on NumPy scalars, which cost a tenth of those on arrays of one entry.

Without lanes, most operations have only such operands.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .rules import result_of


def pick(which: Any, no: Any, yes: Any) -> Any:
    return yes if which else no


_ANY_TYPE: dict[str, Callable] = {
    "abs": operator.abs,
    "add": operator.add,
    "and": operator.and_,
    "eq": operator.eq,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "lt": operator.lt,
    "max": lambda a, b: a if a >= b or a != a else b,
    "min": lambda a, b: a if a <= b or a != a else b,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "sqrt": np.sqrt,
    "sub": operator.sub,
}


def scalar_rule(equation: JaxprEqn) -> Callable | None:
    name, dtype = equation.primitive.name, result_of(equation).dtype
    if name == "convert_element_type" and dtype.kind in "bf":
        return dtype.type
    return operator.truediv if name == "div" and dtype.kind == "f" else _ANY_TYPE.get(name)
