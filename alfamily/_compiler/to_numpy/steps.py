"""The core's operations, as a list of NumPy calls on arrays with a last axis of lanes."""

import math
from abc import ABC
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core import meaning
from ..core.interface import Core, Move, Unsuited, is_plain, result_dtype
from ..core.recipes import Recipe, indexing, recipe
from ..core.reductions import shape_of_product
from ..jaxpr.walk import aval
from .loops import Block, Meter, Shared
from .scalars import on_scalars

LARGE = 2**19  # entries; a larger array of floats is not kept or filled in if it need not be


_entrywise, _on_scalars = recipe(meaning.entrywise), recipe(on_scalars)
_reduce, _product, _put = recipe(meaning.reduce), recipe(meaning.product), recipe(meaning.put)


class Kind(NamedTuple):
    """What is known of an input before the call."""

    varies: bool
    is_shared: bool = False
    """Whether it comes as a `Shared`, and not as an array with a lane axis."""


@dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    stored: tuple[int, ...]
    """Its shape as it is held, without the lanes: an axis of repeated entries may have size 1."""
    kind: Kind
    variable: object
    """What stands for it in the steps. Values that differ only in their shapes share one."""
    constant: Any = None
    is_scalar: bool = False
    """Whether its one entry is held as a NumPy scalar, as it may be if there are no lanes."""


def new(shape: tuple[int, ...], dtype: Any, kind: Kind, constant: Any = None) -> Value:
    return Value(shape, dtype, shape, kind, object(), constant)


class _Step(NamedTuple):
    function: Callable
    operands: Sequence[Value]
    result: Value
    size: int
    has_effect: bool


class Steps(Core, ABC):
    """What is constant is computed at once, and what is unused is left out."""

    def __init__(self, has_lanes: bool) -> None:
        self.has_lanes = has_lanes
        self.known_values: dict[Hashable, Any] = {}
        self._steps: list[_Step] = []

    def read(self, given: Any, variable: Any) -> Value:
        if isinstance(given, Value):
            return given
        if not is_plain(dtype := aval(variable).dtype):
            return new(aval(variable).shape, dtype, Kind(False, True), Shared(given))
        return self.constant(np.asarray(given, dtype))

    def constant(self, numbers: np.ndarray) -> Value:
        value = new(numbers.shape, numbers.dtype, Kind(False), numbers[..., None])
        if numbers.size > 1:
            return value
        return self.known_values.setdefault(
            (numbers.dtype, numbers.shape, numbers.tobytes()), value
        )

    def known(self, a: Value) -> np.ndarray | None:
        if a.constant is None or a.kind.is_shared:
            return None
        return np.broadcast_to(self.array(a).constant[..., 0], a.shape)

    def entrywise(self, operation: str, *operands: Value, dtype: np.dtype | None = None) -> Value:
        dtype = result_dtype(operation, operands, dtype)
        if (function := _entrywise(operation, operands[-1].dtype, dtype)).function is None:
            raise Unsuited(f"NumPy has no {operation}")
        shape, stored = _common([a.shape for a in operands]), _common([a.stored for a in operands])
        is_one = list(map(self._has_one_entry, operands))
        if all(is_one) and (quicker := _on_scalars(operation, dtype)).function is not None:
            given = list(map(self._scalar, operands))
            return self.call(quicker, given, shape, dtype, stored, is_scalar=True)
        pairs = zip(operands, is_one, strict=True)
        given = [self._scalar(a) if one and not all(is_one) else self.array(a) for a, one in pairs]
        if operation == "select" and given[0].is_scalar and given[1].stored == given[2].stored:
            function = _on_scalars(operation, dtype)
        return self.call(function, given, shape, dtype, stored)

    def broadcast(self, a: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Value:
        """It only adds axes of size 1. They are filled if an operation needs that."""
        sizes = dict(zip(axes, a.stored, strict=True))
        stored = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
        if self._has_one_entry(a) or stored == a.stored:
            held = self._scalar(a) if self._has_one_entry(a) else self.array(a)
            return replace(held, shape=shape, stored=stored)
        index = tuple(slice(None) if axis in sizes else None for axis in range(len(shape)))
        return self.call(indexing(index), [self.array(a)], shape, a.dtype, stored)

    def move(self, function: Move, shape: tuple[int, ...], *operands: Value) -> Value:
        return self.call(function, list(map(self.whole, operands)), shape, operands[0].dtype)

    def reduce(self, operation: str, a: Value, axes: tuple[int, ...]) -> Value:
        shape = tuple(size for axis, size in enumerate(a.shape) if axis not in axes)
        return self.call(_reduce(operation, axes), [self.whole(a)], shape, a.dtype)

    def product(self, a: Value, b: Value, dimensions: tuple) -> Value:
        given, factors = (a.shape, b.shape, dimensions), [self.whole(a), self.whole(b)]
        return self.call(_product(*given), factors, shape_of_product(*given), a.dtype)

    def take(self, matrix: Value, rows: np.ndarray, columns: Value) -> Value:
        given = [self.whole(matrix), self._places(matrix, rows, columns)]
        return self.call(_take(), given, rows.shape, matrix.dtype)

    def put(
        self, operation: str, matrix: Value, rows: np.ndarray, columns: Value, updates: Value
    ) -> Value:
        given = [self.whole(matrix), self._places(matrix, rows, columns), self.whole(updates)]
        return self.call(_put(operation), given, matrix.shape, matrix.dtype)

    def call(
        self,
        function: Callable,
        inputs: Sequence[Value],
        shape: tuple[int, ...],
        dtype: Any,
        stored: tuple[int, ...] | None = None,
        is_scalar: bool = False,
        has_effect: bool = False,
    ) -> Value:
        stored, kind = shape if stored is None else stored, Kind(any(a.kind.varies for a in inputs))
        result = Value(shape, dtype, stored, kind, object(), None, is_scalar)
        if all(a.constant is not None for a in inputs) and (
            math.prod(stored) <= LARGE or dtype.kind != "f"
        ):
            with np.errstate(all="ignore"):
                result.constant = function(*(a.constant for a in inputs))
        else:
            size = max(math.prod(a.stored) for a in (result, *inputs))
            self._steps.append(_Step(function, inputs, result, size, has_effect))
        return result

    def array(self, a: Value) -> Value:
        """The value with a lane axis."""
        if a.is_scalar:
            return self._derived(a, indexing((None,) * (len(a.shape) + 1)), a.stored)
        if not a.kind.is_shared:
            return a
        return self._derived(a, _unshare(a.dtype), a.stored)

    def whole(self, a: Value) -> Value:
        """The value with a lane axis, and its other axes at their full sizes."""
        if (a := self.array(a)).stored == a.shape:
            return a
        return self._derived(a, _fill(a.shape), a.shape)

    def block(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> Recipe:
        """The steps that matter, as one Python function. The first input is its meter."""
        numbers: dict[object, int] = {}
        constants: dict[str, Any] = {}
        functions: list[Callable] = []

        def names(values: Sequence[Value]) -> str:
            found = [f"v{numbers.setdefault(a.variable, len(numbers))}" for a in values]
            constants.update(
                (n, a.constant)
                for n, a in zip(found, values, strict=True)
                if a.constant is not None
            )
            return "".join(f"{name}," for name in found)

        live, lines, operations, entries = {a.variable for a in outputs}, [], 0, 0
        for function, operands, result, size, has_effect in reversed(self._steps):
            if has_effect or result.variable in live:
                last = {
                    a.variable: a for a in operands if a.variable not in live and a.constant is None
                }
                live.update(last)
                frees = f"; del {names(list(last.values()))}" if last and size > 1 else ""
                functions.append(function)
                entries += size
                operations += not result.is_scalar  # those on scalars are too cheap to count
                lines.append(f"{names([result])[:-1]} = f{len(lines)}({names(operands)}){frees}")
        lines = [f"def block({names(inputs)}):", *lines[::-1], f"return [{names(outputs)}]"]
        return _block("\n ".join(lines), tuple(constants.items()), operations, entries, *functions)

    def _places(self, matrix: Value, rows: np.ndarray, columns: Value) -> Value:
        """In the flattened matrix."""
        places = self.convert(columns, np.dtype(np.intp))
        if matrix.shape[0] > 1:
            places = self.entrywise(
                "add", places, self.constant(np.asarray(rows * matrix.shape[1], np.intp))
            )
        return self.whole(places)

    def _has_one_entry(self, a: Value) -> bool:
        return not (self.has_lanes or a.kind.is_shared) and math.prod(a.stored) == 1

    def _scalar(self, a: Value) -> Value:
        if a.is_scalar:
            return a
        return self._derived(a, indexing((0,) * (len(a.shape) + 1)), a.stored, is_scalar=True)

    def _derived(
        self, a: Value, function: Callable, stored: tuple, is_scalar: bool = False
    ) -> Value:
        if (key := (a, stored)) not in self.known_values:
            self.known_values[key] = self.call(function, [a], a.shape, a.dtype, stored, is_scalar)
        return self.known_values[key]


def _common(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    distinct = set(shapes) - {()}
    return np.broadcast_shapes(*distinct) if len(distinct) > 1 else max(shapes)


@recipe
def _block(source: str, constants: tuple, operations: int, entries: int, *steps: Callable) -> Block:
    names = dict(constants) | {f"f{number}": function for number, function in enumerate(steps)}
    exec(source, names)
    block = names["block"]

    def run(meter: Meter, inputs: Sequence) -> list:
        meter.operations += operations
        meter.entries += entries * meaning.lane_count(inputs)
        return block(meter, *inputs)

    return run


@recipe
def _take() -> Callable:
    return meaning.take


@recipe
def _unshare(dtype: np.dtype) -> Callable:
    return lambda held: np.asarray(held.value, dtype)[..., None]


@recipe
def _fill(shape: tuple[int, ...]) -> Callable:
    if math.prod(shape) > LARGE:
        return lambda array: np.broadcast_to(array, (*shape, array.shape[-1]))
    return partial(meaning.filled, shape=shape)
