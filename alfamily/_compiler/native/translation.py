"""From a traced program to a graph: its calls, loops and branches."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..core.lowering import LOWERINGS, lower
from ..core.stand_ins import STAND_INS, stand_in
from ..jaxpr.forms import is_known
from ..jaxpr.marks import FOREIGN, has_mark
from ..jaxpr.walk import aval, callee, every_equation, loop_inputs, scan_counts
from . import ldl, scans
from .arrays import Array, Arrays
from .graph import Node
from .operations import Operations

ENTRIES_PER_EQUATION = 16  # that take as long to translate as an equation of single numbers
WITH_A_RULE = frozenset((*LOWERINGS, *STAND_INS, "cond", "scan", "while"))


def without_rule(jaxpr: Any) -> str | None:
    """The first operation in a program that native code lacks, if there is one."""

    def has_rule(e: JaxprEqn) -> bool:
        return callee(e) is not None or (e.primitive.name in WITH_A_RULE and is_known(e))

    return next((e.primitive.name for e in every_equation(jaxpr) if not has_rule(e)), None)


class Translation(Operations):
    """`drops_foreign_zeros` is the graph's `drops_zeros` inside foreign code."""

    def __init__(self, arrays: Arrays, lanes: int, drops_foreign_zeros: bool) -> None:
        super().__init__(arrays, lanes)
        self._drops_foreign_zeros = drops_foreign_zeros

    def apply(self, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        if has_mark(FOREIGN, equation):
            return self._foreign(callee(equation), inputs)
        if (called := callee(equation)) is not None:
            return self.run(called, inputs)
        if name == "reshard":  # on a mesh, where each device runs this alone
            return inputs
        if equation.primitive is ldl.solve_p:
            return ldl.translated(self, equation.params["elimination"], *inputs)
        if name in ("cond", "scan", "while") and is_known(equation):
            return getattr(self, f"_{name}")(equation, inputs)
        is_plain = not equation.effects and all(a.size for a in inputs)
        if name in STAND_INS and is_known(equation) and is_plain:
            return self.run(stand_in(equation), inputs)
        return lower(self, equation, inputs)

    def _foreign(self, program: Any, inputs: list[Array]) -> list[Array]:
        """Its results come back whole, so that their parts do not multiply the caller's code."""
        graph, before = self.graph, (self.graph.drops_zeros, self.is_foreign)
        graph.drops_zeros &= self._drops_foreign_zeros
        self.is_foreign = True
        found, (graph.drops_zeros, self.is_foreign) = self.run(program, inputs), before
        return [
            a if a.numbers is not None or a.has_strewn_zeros else self.arrays.plain(a)
            for a in found
        ]

    def _while(self, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        """Under `vmap` the test has leading axes, and each row goes on while its own holds."""
        of_test, of_body, carried = loop_inputs(equation, inputs)
        axes = tuple(range(aval(equation.params["cond_jaxpr"].jaxpr.outvars[0]).ndim))

        def test(values: list[Array]) -> Array:
            return self.run(equation.params["cond_jaxpr"], of_test + values)[0]

        def goes_on(values: list[Array]) -> Node:
            holds = test(values)
            return self._single(self.reduce("or", holds, axes)) if holds.size else self.graph.false

        def body(old: list[Array]) -> tuple[Node, list[Array]]:
            new = self.run(equation.params["body_jaxpr"], of_body + old)
            if axes:
                holds = test(old)
                new = [
                    self.entrywise("select", self.broadcast(holds, a.shape, axes), a, b)
                    if a.size
                    else a
                    for a, b in zip(new, old, strict=True)
                ]
            return goes_on(new), new

        return self._loop(goes_on(carried), carried, body, _runs_once(equation))

    def _cond(self, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        graph, index = self.graph, self._single(inputs[0])
        if index.value is not None:
            return self.run(equation.params["branches"][index.value], inputs[1:])
        found = self._zeros(equation.outvars)
        for place, branch in enumerate(equation.params["branches"]):
            is_taken = graph.apply("eq", index, graph.constant(place, index.dtype))

            def body(_: list[Array], branch: Any = branch) -> tuple[Node, list[Array]]:
                return graph.false, self.run(branch, inputs[1:])

            found = self._loop(is_taken, found, body, runs_once=True)
        return found

    def _loop(
        self, going: Node, first: list[Array], body: Callable, runs_once: bool
    ) -> list[Array]:
        arrays = self.arrays

        def on_nodes(nodes: list[Node]) -> tuple[Node, list[Node]]:
            goes_on, values = body(arrays.from_plain_nodes(nodes, first))
            return goes_on, arrays.plain_nodes(values)

        given = going, arrays.plain_nodes(first), arrays.plain_sizes(first), on_nodes, runs_once
        return arrays.from_plain_nodes(self.graph.loop(*given), first)

    def _scan(self, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        (fixed, count), body = scan_counts(equation), equation.params["jaxpr"]
        carried, scanned = inputs[fixed : fixed + count], inputs[fixed + count :]
        order = np.arange(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        stacks = self._zeros(equation.outvars[count:])

        def one_pass(carried: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            self.graph.spend(ENTRIES_PER_EQUATION * len(body.eqns))
            found = self.run(body, inputs[:fixed] + carried + rows)
            return found[:count], found[count:]

        if not order.size:
            return carried + stacks
        if order.size <= self.arrays.longest_written:
            return scans.written_out(self, one_pass, order, carried, scanned)
        return scans.as_a_loop(self, one_pass, order, carried, scanned, stacks)

    def _zeros(self, variables: Sequence) -> list[Array]:
        return [self.read(np.zeros(aval(v).shape), v) for v in variables]

    def _single(self, a: Array) -> Node:
        return self.arrays.entries(a).item()


def _runs_once(loop: JaxprEqn) -> bool:
    """Whether its test is a flag that its body clears, as in `when`."""
    test, body = loop.params["cond_jaxpr"].jaxpr, loop.params["body_jaxpr"].jaxpr
    pairs = zip(test.invars[loop.params["cond_nconsts"] :], body.outvars, strict=True)
    return any(
        old is test.outvars[0] and isinstance(new, Literal) and not new.val for old, new in pairs
    )
