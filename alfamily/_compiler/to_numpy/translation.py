"""Translate a traced program into a list of NumPy calls, which needs no compilation.

Calls are inlined, and what is repeated is done once. A call that is marked `FOREIGN` is never
translated: `compiled` supplies it, and anything else that has no rule.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..core.interface import Unsuited, is_plain
from ..core.lowering import lower
from ..core.recipes import Recipe, indexing
from ..jaxpr.forms import is_known
from ..jaxpr.marks import FOREIGN, has_mark
from ..jaxpr.signature import hashable
from ..jaxpr.walk import aval, callee, loop_inputs, scan_counts, shapes_of
from . import factors, loops, ordering
from .steps import Kind, Steps, Value, new

Compiled = Callable[[JaxprEqn, tuple[bool, ...]], Recipe]
"""Takes an equation, and which of its operands vary by lane. Gives the function that runs it."""


def to_numpy(program: Any, kinds: Sequence[Kind], compiled: Compiled, has_lanes: bool) -> Recipe:
    """A closed jaxpr as a function of a meter and its inputs. Results have their full shapes."""
    translation, given = (
        _Translation(compiled, has_lanes),
        zip(program.in_avals, kinds, strict=True),
    )
    inputs = [new(like.shape, like.dtype, kind) for like, kind in given]
    outputs = list(map(translation.whole, translation.run(program, inputs)))
    return translation.block([translation.meter, *inputs], outputs)


class _Translation(Steps):
    def __init__(self, compiled: Compiled, has_lanes: bool) -> None:
        super().__init__(has_lanes)
        self.meter, self._compiled = new((), None, Kind(False)), compiled
        self._library = factors.rules(has_lanes) | ordering.RULES

    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        results = [aval(v) for v in equation.outvars]
        if not equation.effects and all(result.size == 0 for result in results):
            return [self.constant(np.zeros(a.shape, a.dtype)) for a in results]
        if (called := callee(equation)) is not None and not has_mark(FOREIGN, equation):
            return self.run(called, inputs)
        if equation.effects:
            return self._translated(equation, inputs)
        key = hashable((equation.primitive.name, *inputs, *equation.params.values()))
        if key not in self.known_values:
            self.known_values[key] = self._translated(equation, inputs)
        return self.known_values[key]

    def _translated(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        with suppress(Unsuited):
            return lower(self, equation, inputs)
        is_callback = name in ("pure_callback", "buffer_callback")
        if is_callback or (name in ("while", "scan", "cond") and is_known(equation)):
            function, inputs = self._control(equation, inputs)
            return self._several(equation, function, [self.meter, *inputs])
        has_rule = (
            name in self._library and is_known(equation) and all(is_plain(a.dtype) for a in inputs)
        )
        if has_rule and (function := self._library[name](equation)) is not None:
            inputs = list(map(self.whole, inputs))
            if equation.primitive.multiple_results:
                return self._several(equation, function, inputs)
            return [self.call(function, inputs, inputs[-1].shape, inputs[-1].dtype)]
        inputs = list(map(self._whole_or_shared, inputs))
        function = self._compiled(equation, tuple(a.kind.varies for a in inputs))
        return self._several(equation, function, [self.meter, *inputs])

    def _control(self, equation: JaxprEqn, inputs: list[Value]) -> tuple[Recipe, list[Value]]:
        """The function for an equation that holds other programs, and its inputs."""
        name, given = equation.primitive.name, equation.params
        own, passed_on = Kind(any(a.kind.varies for a in inputs)), _passed_on(equation)
        inputs = [
            self._whole_or_shared(a) if place in passed_on else self.whole(a)
            for place, a in enumerate(inputs)
        ]
        kinds = [a.kind if place in passed_on else own for place, a in enumerate(inputs)]

        def block(program: Any, kinds: Sequence[Kind]) -> Recipe:
            return to_numpy(program, kinds, self._compiled, self.has_lanes)

        if name == "while":
            of_test, of_body, carried = loop_inputs(equation, kinds)
            test = block(given["cond_jaxpr"], of_test + carried)
            body = block(given["body_jaxpr"], of_body + carried)
            return loops.while_loop(len(of_test), len(of_test + of_body), test, body), inputs
        results = shapes_of(equation.outvars)
        if name == "scan":
            passes, body = (given["length"], given["reverse"]), block(given["jaxpr"], kinds)
            return loops.scan(scan_counts(equation), *passes, results, body), inputs
        if name == "cond":
            branches = [block(each, kinds[1:]) for each in given["branches"]]
            return loops.cond(results, *branches), inputs
        return loops.callback(given["callback"], name == "buffer_callback", results), inputs

    def _several(self, equation: JaxprEqn, function: Recipe, inputs: list[Value]) -> list[Value]:
        results = self.call(function, inputs, (), None, has_effect=bool(equation.effects))
        return [
            self.call(indexing(place), [results], like.shape, like.dtype)
            for place, like in enumerate(map(aval, equation.outvars))
        ]

    def _whole_or_shared(self, a: Value) -> Value:
        return a if a.kind.is_shared else self.whole(a)


def _passed_on(equation: JaxprEqn) -> range:
    """The places of the inputs that reach the programs in an equation just as they are."""
    name, given = equation.primitive.name, equation.params
    if name == "while":
        return range(given["cond_nconsts"] + given["body_nconsts"])
    if name == "scan":
        return range(scan_counts(equation)[0])
    return range(1, len(equation.invars)) if name == "cond" else range(0)
