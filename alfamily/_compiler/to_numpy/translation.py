"""Translate a traced program into a list of NumPy calls, which needs no compilation.

Calls are inlined, and what is constant, repeated or unused is left out. A call that is marked
`FOREIGN` is never translated: `compiled` supplies it, and anything else that has no rule.
"""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.forms import is_known
from ..jaxpr.marks import FOREIGN, has_mark
from ..jaxpr.signature import hashable
from ..jaxpr.walk import aval, callee, loop_inputs, scan_counts, walk
from . import factors, indexing, loops
from .loops import Block, Meter
from .rules import (
    BROADCASTING,
    ELEMENTWISE,
    RULES,
    Rule,
    filled,
    fits,
    is_plain,
    lane_count,
    result_of,
)
from .scalars import pick, scalar_rule

Compiled = Callable[[JaxprEqn, tuple[bool, ...]], Callable]
"""Takes an equation, and which of its operands vary by lane. Gives the function that runs it."""

LARGE = 2**19  # entries; a larger array is not kept or filled in if it need not be
_UNCHANGED = {"copy", "stop_gradient", "optimization_barrier"}


class Kind(NamedTuple):
    """What is known of an input before the call."""

    varies: bool
    is_shared: bool = False
    """Whether it comes as a `Shared`, and not as an array with a lane axis."""


class _Value(NamedTuple):
    slot: int
    shape: tuple[int, ...]
    """As it is stored, without the lanes: an axis of repeated entries may have size 1."""
    kind: Kind
    is_scalar: bool = False
    """Whether its one entry is held as a NumPy scalar, as it may be if there are no lanes."""


class _Step(NamedTuple):
    function: Callable
    operands: tuple[int, ...]
    result: int
    size: int
    has_effect: bool


_METER = _Value(0, (), Kind(False))


def to_numpy(program: Any, kinds: Sequence[Kind], compiled: Compiled, has_lanes: bool) -> Block:
    """A closed jaxpr as a function of a meter and its inputs. Results have their full shapes."""
    rules = RULES | indexing.RULES | factors.rules(has_lanes)
    return _Translator(rules, compiled, has_lanes).translate(program, kinds)


class _Translator:
    def __init__(self, rules: dict[str, Rule], compiled: Compiled, has_lanes: bool) -> None:
        self.rules, self.compiled, self.has_lanes = rules, compiled, has_lanes
        self.slots: list[Any] = [None]  # a constant's value, and otherwise None
        self.steps: list[_Step] = []
        self.known: dict[Hashable, Any] = {}

    def translate(self, program: Any, kinds: Sequence[Kind]) -> Block:
        given = zip(program.jaxpr.invars, kinds, strict=True)
        inputs = [self.new(aval(variable).shape, kind) for variable, kind in given]
        results = zip(self.inline(program, inputs), program.jaxpr.outvars, strict=True)
        outputs = [self.whole(value, variable).slot for value, variable in results]
        return _runner(self.slots, self.steps, len(inputs), outputs)

    def block(self, program: Any, kinds: Sequence[Kind]) -> Block:
        return _Translator(self.rules, self.compiled, self.has_lanes).translate(program, kinds)

    def inline(self, program: Any, inputs: list[_Value]) -> list[_Value]:
        results = walk(program.jaxpr, [*program.consts, *inputs], self.apply)
        return list(map(self.read, results, program.jaxpr.outvars))

    def apply(self, equation: JaxprEqn, given: list) -> list[_Value]:
        inputs, name = list(map(self.read, given, equation.invars)), equation.primitive.name
        results = [aval(v) for v in equation.outvars]
        if not equation.effects and all(result.size == 0 for result in results):
            return [self.constant(np.zeros((*a.shape, 1), a.dtype)) for a in results]
        is_cast = name == "convert_element_type"
        is_same = is_cast and results[0].dtype == aval(equation.invars[0]).dtype
        if (name in _UNCHANGED or is_same) and is_known(equation):
            return inputs
        if (called := callee(equation)) is not None and not has_mark(FOREIGN, equation):
            return self.inline(called, inputs)
        if equation.effects:
            return self.emit(equation, inputs)
        key = hashable((name, *inputs, *equation.params.values()))
        if key not in self.known:
            self.known[key] = self.emit(equation, inputs)
        return self.known[key]

    def emit(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, operands = equation.primitive.name, equation.invars
        if name == "broadcast_in_dim" and fits(equation):
            if self.has_one_entry(inputs[0]):
                return [self.scalar(inputs[0])._replace(shape=(1,) * result_of(equation).ndim)]
            return [self.broadcast(equation, self.array(inputs[0], operands[0]))]
        is_callback = name in ("pure_callback", "buffer_callback")
        if is_callback or (name in ("while", "scan", "cond") and is_known(equation)):
            function, inputs = self.control(equation, inputs)
            return self.several(equation, function, [_METER, *inputs])
        function = self.rules[name](equation) if name in self.rules and fits(equation) else None
        if function is None:
            inputs = list(map(self.whole_or_shared, inputs, operands))
            function = self.compiled(equation, tuple(value.kind.varies for value in inputs))
            return self.several(equation, function, [_METER, *inputs])
        if name in ELEMENTWISE and (found := self.with_scalars(equation, inputs)) is not None:
            return [found]
        inputs = list(map(self.array if name in BROADCASTING else self.whole, inputs, operands))
        if equation.primitive.multiple_results:
            return self.several(equation, function, inputs)
        shape = result_of(equation).shape
        if name in ELEMENTWISE and shape:
            shape = np.broadcast_shapes(*(value.shape for value in inputs))
        return [self.call(function, inputs, shape)]

    def with_scalars(self, equation: JaxprEqn, inputs: list[_Value]) -> _Value | None:
        """An elementwise operation, if some operands with one entry make it cheaper."""
        is_one = list(map(self.has_one_entry, inputs))
        if not any(is_one):
            return None
        given = [
            self.scalar(value) if one else self.array(value, variable)
            for value, one, variable in zip(inputs, is_one, equation.invars, strict=True)
        ]
        shape = np.broadcast_shapes(*(value.shape for value in inputs))
        is_choice = equation.primitive.name == "select_n" and aval(equation.invars[0]).dtype == bool
        if all(is_one):
            function = pick if is_choice else scalar_rule(equation)
            return function and self.call(function, given, shape)._replace(is_scalar=True)
        if is_choice and is_one[0] and given[1].shape == given[2].shape:
            return self.call(pick, given, shape)
        function = self.rules[equation.primitive.name](equation)
        return function and self.call(function, given, shape)

    def has_one_entry(self, value: _Value) -> bool:
        return not (self.has_lanes or value.kind.is_shared) and math.prod(value.shape) == 1

    def scalar(self, value: _Value) -> _Value:
        if value.is_scalar:
            return value
        entry = operator.itemgetter((0,) * (len(value.shape) + 1))
        return self.derived(value, entry, value.shape)._replace(is_scalar=True)

    def broadcast(self, equation: JaxprEqn, value: _Value) -> _Value:
        """It only adds axes of size 1. They are filled if an operation needs that."""
        kept, axes = equation.params["broadcast_dimensions"], range(result_of(equation).ndim)
        index = tuple(slice(None) if axis in kept else None for axis in axes)
        shape = tuple(value.shape[kept.index(axis)] if axis in kept else 1 for axis in axes)
        return self.call(operator.itemgetter(index), [value], shape)

    def control(self, equation: JaxprEqn, inputs: list[_Value]) -> tuple[Callable, list[_Value]]:
        """The function for an equation that holds other programs, and its inputs."""
        name, given = equation.primitive.name, equation.params
        own = Kind(any(value.kind.varies for value in inputs))
        passed_on = _passed_on(equation)
        inputs = [
            self.whole_or_shared(*pair) if place in passed_on else self.whole(*pair)
            for place, pair in enumerate(zip(inputs, equation.invars, strict=True))
        ]
        kinds = [value.kind if place in passed_on else own for place, value in enumerate(inputs)]
        if name == "while":
            of_test, of_body, carried = loop_inputs(equation, kinds)
            test = self.block(given["cond_jaxpr"], of_test + carried)
            body = self.block(given["body_jaxpr"], of_body + carried)
            return loops.while_loop(equation, test, body), inputs
        if name == "scan":
            return loops.scan(equation, self.block(given["jaxpr"], kinds)), inputs
        if name == "cond":
            branches = [self.block(branch, kinds[1:]) for branch in given["branches"]]
            return loops.cond(equation, branches), inputs
        return loops.callback(equation), inputs

    def new(self, shape: tuple[int, ...], kind: Kind, constant: Any = None) -> _Value:
        self.slots.append(constant)
        return _Value(len(self.slots) - 1, shape, kind)

    def constant(self, array: np.ndarray) -> _Value:
        key = (array.dtype, array.shape, array.tobytes()) if array.size <= 1 else object()
        if key not in self.known:
            self.known[key] = self.new(array.shape[:-1], Kind(False), array)
        return self.known[key]

    def read(self, value: Any, variable: Any) -> _Value:
        if isinstance(value, _Value):
            return value
        if not is_plain(dtype := aval(variable).dtype):
            return self.new(value.shape, Kind(False, True), loops.Shared(value))
        return self.constant(np.asarray(value, dtype)[..., None])

    def call(
        self, function: Callable, inputs: list[_Value], shape: tuple, has_effect: bool = False
    ) -> _Value:
        constants = [self.slots[value.slot] for value in inputs]
        if all(constant is not None for constant in constants) and math.prod(shape) <= LARGE:
            with np.errstate(all="ignore"):
                return self.new(shape, Kind(False), function(*constants))
        result = self.new(shape, Kind(any(value.kind.varies for value in inputs)))
        size = max(math.prod(value.shape) for value in (result, *inputs))
        slots = tuple(value.slot for value in inputs)
        self.steps.append(_Step(function, slots, result.slot, size, has_effect))
        return result

    def several(self, equation: JaxprEqn, function: Callable, inputs: list[_Value]) -> list[_Value]:
        results = self.call(function, inputs, (), bool(equation.effects))
        return [
            self.call(operator.itemgetter(place), [results], aval(variable).shape)
            for place, variable in enumerate(equation.outvars)
        ]

    def array(self, value: _Value, variable: Any) -> _Value:
        """The value with a lane axis."""
        if value.is_scalar:
            axes = operator.itemgetter((None,) * (len(value.shape) + 1))
            return self.derived(value, axes, value.shape)
        if not value.kind.is_shared:
            return value
        dtype = aval(variable).dtype
        return self.derived(value, lambda a: np.asarray(a.value, dtype)[..., None], value.shape)

    def whole(self, value: _Value, variable: Any) -> _Value:
        """The value with a lane axis, and its other axes at their full sizes."""
        value, shape = self.array(value, variable), aval(variable).shape
        if value.shape == shape:
            return value
        fill = _viewed if math.prod(shape) > LARGE else filled
        return self.derived(value, partial(fill, shape=shape), shape)

    def whole_or_shared(self, value: _Value, variable: Any) -> _Value:
        return value if value.kind.is_shared else self.whole(value, variable)

    def derived(self, value: _Value, function: Callable, shape: tuple) -> _Value:
        if (key := (value, shape)) not in self.known:
            self.known[key] = self.call(function, [value], shape)
        return self.known[key]


def _viewed(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(array, (*shape, array.shape[-1]))


def _passed_on(equation: JaxprEqn) -> range:
    """The places of the inputs that reach the programs in an equation just as they are."""
    name, given = equation.primitive.name, equation.params
    if name == "while":
        return range(given["cond_nconsts"] + given["body_nconsts"])
    if name == "scan":
        return range(scan_counts(equation)[0])
    return range(1, len(equation.invars)) if name == "cond" else range(0)


def _runner(slots: list, steps: list[_Step], input_count: int, outputs: list[int]) -> Block:
    """The steps that matter, as the lines of one Python function. Slot k is its variable `vk`."""

    def names(slots: Any) -> str:
        return "".join(f"v{slot}," for slot in slots)

    live, lines, known, entries = set(outputs), [], {}, 0
    for function, operands, result, size, has_effect in reversed(steps):
        if has_effect or result in live:
            last_used = [slot for slot in set(operands) - live if slots[slot] is None]
            live.update(operands)
            frees = f"; del {names(last_used)}" if last_used and size > 1 else ""
            lines.append(f"v{result} = f{result}({names(operands)}){frees}")
            known[f"f{result}"], entries = function, entries + size
    known |= {f"v{slot}": slots[slot] for slot in live if slots[slot] is not None}
    lines = [
        f"def block({names(range(input_count + 1))}):",
        *lines[::-1],
        f"return [{names(outputs)}]",
    ]
    exec("\n ".join(lines), known)
    block, operations = known["block"], len(lines)

    def run(meter: Meter, inputs: Sequence) -> list:
        meter.operations += operations
        meter.entries += entries * lane_count(inputs)
        return block(meter, *inputs)

    return run
