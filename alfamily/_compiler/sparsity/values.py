"""What is known of an array before any call: its sets, and its numbers if they never change."""

from functools import cached_property
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..jaxpr.forms import is_known
from ..jaxpr.modes import is_inexact
from ..jaxpr.walk import aval, bind
from ..to_numpy import indexing as numpy_indexing
from ..to_numpy import rules as numpy_rules
from ..to_numpy.rules import is_plain, result_of
from .sets import FIXED, ID

MOVES = frozenset(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split()
)
_KEEP_NUMBERS = MOVES | {"convert_element_type", "dynamic_slice", "gather", "iota", "select_n"}
_JUMPS = frozenset(("ceil", "floor", "rem", "sign", "sort"))
_RULES = numpy_rules.RULES | numpy_indexing.RULES


class Value:
    """An array of which only the sets are known."""

    numbers: Any = None

    def __init__(self, ids: np.ndarray) -> None:
        self.ids = ids

    @cached_property
    def varies(self) -> bool:
        return self.numbers is None and bool(self.ids.max(initial=FIXED) > FIXED)

    def at(self, index: int) -> "Value":
        return Value(self.ids[index, ...])


class Constant(Value):
    """If it is `rounded`, XLA may compute other last digits, so no choice may rest on them."""

    def __init__(self, numbers: np.ndarray | Array, is_rounded: bool = False) -> None:
        self.numbers = np.asarray(numbers) if is_plain(numbers.dtype) else numbers
        self.is_rounded = is_rounded

    @cached_property
    def ids(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        if not is_plain(self.numbers.dtype):
            return unknown(self.numbers.shape).ids
        return np.asarray(self.numbers != 0, ID)

    def at(self, index: int) -> "Constant":
        return Constant(self.numbers[index, ...], self.is_rounded)


def unknown(shape: tuple[int, ...]) -> Value:
    return Value(np.broadcast_to(ID(FIXED), shape))


def stacked(parts: list, shape: tuple[int, ...]) -> Value:
    if parts and all(isinstance(a.numbers, np.ndarray) for a in parts):
        return Constant(np.stack([a.numbers for a in parts]), any(a.is_rounded for a in parts))
    return Value(np.array([a.ids for a in parts], ID).reshape(shape))


def folded(equation: JaxprEqn, inputs: list[Constant]) -> list[Constant] | None:
    """The results of an operation on constants, if they are certain and worth finding."""
    name, is_rounded = equation.primitive.name, any(a.is_rounded for a in inputs)
    gives_floats = all(is_inexact(aval(v)) for v in equation.outvars)
    if equation.effects or "callback" in equation.params:
        return None
    if is_rounded and (name in _JUMPS or not gives_floats):
        return None
    numbers = [a.numbers for a in inputs]
    if name == "scatter" and _writes_twice(equation, numbers[1]):
        return None
    if (found := in_numpy(equation, numbers)) is None:
        if gives_floats and name not in MOVES:  # its zeros are seldom worth a compilation
            return None
        found = bind(equation, numbers)
    is_rounded |= gives_floats and name not in _KEEP_NUMBERS
    return [Constant(a, is_rounded) for a in found]


def in_numpy(equation: JaxprEqn, arrays: list) -> list[np.ndarray] | None:
    name, results = equation.primitive.name, [aval(v) for v in equation.outvars]
    if not is_known(equation) or not all(is_plain(a.dtype) for a in (*arrays, *results)):
        return None
    if all(a.size == 0 for a in results):
        return [np.zeros(a.shape, a.dtype) for a in results]
    if name == "broadcast_in_dim":
        shape, kept = results[0].shape, equation.params["broadcast_dimensions"]
        new = [axis for axis in range(len(shape)) if axis not in kept]
        return [np.broadcast_to(np.expand_dims(arrays[0], new), shape)]
    if name not in _RULES or (function := _RULES[name](equation)) is None:
        return None
    found = function(*(a[..., None] for a in arrays))
    found = found if equation.primitive.multiple_results else [found]
    return [
        np.broadcast_to(a[..., 0].astype(like.dtype, copy=False), like.shape)
        for a, like in zip(found, results, strict=True)
    ]


def places_of(equation: JaxprEqn, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a gather or a scatter, its place in the flat operand and if it has one."""
    given, operand = equation.params, aval(equation.invars[0]).shape
    if equation.primitive.name == "gather":
        entries, window = result_of(equation).shape, given["slice_sizes"]
        clips = given["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    else:
        entries, window = aval(equation.invars[2]).shape, numpy_indexing.window_of_scatter(equation)
        clips = given["mode"] == lax.GatherScatterMode.CLIP
    locate = numpy_indexing.locator(operand, entries, given["dimension_numbers"], window)
    places, inside = (a[..., 0] for a in locate(indices[..., None]))
    return places, inside | clips


def _writes_twice(scatter: JaxprEqn, indices: np.ndarray) -> bool:
    """Which of two writes to one place is kept is up to XLA."""
    places, inside = places_of(scatter, indices)
    return bool((np.diff(np.sort(places[inside])) == 0).any())
