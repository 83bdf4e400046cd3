"""The core operations, which are all that a translation has to supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.walk import aval, walk

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = frozenset(("eq", "ne", "lt", "le"))
LIBM = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p log2
    pow sin sinh tan tanh""".split()
)
"""Entrywise operations that have the name and the meaning of the C library's."""

Value = Any
"""A translation's own account of an array. It has the array's `shape` and `dtype`."""
Lowering = Callable[..., Any]
"""From a `Core`, an equation and its operands, the result or a list of them."""
Move = Callable[..., np.ndarray]
"""Rearranges NumPy arrays without reading their entries. It leaves alone a further, last axis."""


class Unsuited(Exception):
    """The program has an operation with no rule, or is too large for this translation."""


class Core(ABC):
    """Goes through a program. No operation below is given an empty array, apart from `move`."""

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, open or closed."""
        jaxpr = getattr(program, "jaxpr", program)

        def apply(equation: JaxprEqn, given: list) -> Sequence[Value]:
            return self.apply(equation, list(map(self.read, given, equation.invars)))

        results = walk(jaxpr, [*getattr(program, "consts", ()), *inputs], apply)
        return list(map(self.read, results, jaxpr.outvars))

    @abstractmethod
    def read(self, given: Any, variable: Any) -> Value:
        """`given` is a value already, or else a literal or a constant of the program."""

    @abstractmethod
    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        """Take loops and branches, and whatever else is best taken whole. Then call `lower`."""

    @abstractmethod
    def constant(self, numbers: np.ndarray) -> Value: ...

    @abstractmethod
    def known(self, a: Value) -> np.ndarray | None:
        """Its numbers, if they are the same at every call."""

    @abstractmethod
    def entrywise(self, operation: str, *operands: Value, dtype: np.dtype | None = None) -> Value:
        """One of `meaning.ENTRYWISE` or `LIBM`. Each operand has the result's rank, or none.

        Only "convert" and "bitcast" are given a `dtype`.
        """

    @abstractmethod
    def move(self, function: Move, shape: tuple[int, ...], *operands: Value) -> Value: ...

    @abstractmethod
    def reduce(self, operation: str, a: Value, axes: tuple[int, ...]) -> Value:
        """By "add", "mul", "max", "min", "and" or "or"."""

    @abstractmethod
    def product(self, a: Value, b: Value, dimensions: tuple) -> Value:
        """As `lax.dot_general`, on one dtype."""

    @abstractmethod
    def take(self, matrix: Value, rows: np.ndarray, columns: Value) -> Value:
        """`matrix[rows, columns]`. The indices have one shape, and are in range."""

    @abstractmethod
    def put(
        self, operation: str, matrix: Value, rows: np.ndarray, columns: Value, updates: Value
    ) -> Value:
        """The matrix with updates at such places, by "set" or by an operation of `reduce`."""

    def accepts(self, dtype: Any) -> bool:
        return is_plain(dtype)

    def broadcast(self, a: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Value:
        """`axes` are the places of a's own axes in the result."""
        index = tuple(slice(None) if axis in axes else None for axis in range(len(shape)))
        return self.move(lambda a: np.broadcast_to(a[index], (*shape, a.shape[-1])), shape, a)

    def number(self, value: Any, like: Value) -> Value:
        return self.constant(np.asarray(value, like.dtype))

    def convert(self, a: Value, dtype: np.dtype) -> Value:
        return a if a.dtype == dtype else self.entrywise("convert", a, dtype=dtype)


def result_of(equation: JaxprEqn) -> Any:
    return aval(equation.outvars[0])


def result_dtype(operation: str, operands: Sequence[Value], dtype: np.dtype | None) -> np.dtype:
    """Of an entrywise operation."""
    if dtype is not None:
        return dtype
    return BOOL if operation in COMPARISONS else operands[-1].dtype


def is_plain(dtype: Any) -> bool:
    """Whether it is a real type that NumPy has too."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
