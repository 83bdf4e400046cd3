"""From a traced program to a graph of single numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..jaxpr.forms import is_known
from ..jaxpr.marks import FOREIGN, has_mark
from ..jaxpr.walk import aval, callee, every_equation, loop_inputs, scan_counts, walk
from . import arrays, entrywise, factors, indexing
from .arrays import as_array, constants, each
from .graph import Graph, Node, Unsuited

DTYPES = {np.dtype(name) for name in "bool float32 float64 int32 int64 uint32 uint64".split()}
_ON_ARRAYS = arrays.RULES | indexing.RULES | factors.RULES
_ON_ARRAYS["reshard"] = arrays.RULES["copy"]  # on a mesh, where each device runs this alone

# What foreign code may hold. The factorisations are left out: they give NaN in other
# places than LAPACK does, which only our own code knows how to read.
TESTED = {*entrywise.RULES, *arrays.RULES, *indexing.RULES, "cond", "scan", "while"}


def without_rule(jaxpr: Any) -> str | None:
    """The first operation in a foreign program that is not `TESTED`, if there is one."""

    def has_rule(e: JaxprEqn) -> bool:
        return callee(e) is not None or (e.primitive.name in TESTED and is_known(e))

    return next((e.primitive.name for e in every_equation(jaxpr) if not has_rule(e)), None)


class Translation:
    """`drops_foreign_zeros` is the graph's `drops_zeros` inside foreign code."""

    def __init__(self, graph: Graph, drops_foreign_zeros: bool) -> None:
        self.graph, self.drops_foreign_zeros = graph, drops_foreign_zeros

    def run(self, program: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = program.jaxpr
        fixed = self._as_nodes(jaxpr.constvars, program.consts)
        return self._as_nodes(jaxpr.outvars, walk(jaxpr, [*fixed, *inputs], self._apply))

    def _as_nodes(self, variables: Sequence, values: Sequence) -> list[np.ndarray]:
        return [
            value
            if isinstance(value, np.ndarray) and value.dtype.kind == "O"
            else constants(self.graph, value, known_dtype(variable))
            for variable, value in zip(variables, values, strict=True)
        ]

    def _apply(self, equation: JaxprEqn, inputs: list) -> list[np.ndarray]:
        name, graph = equation.primitive.name, self.graph
        inputs = self._as_nodes(equation.invars, inputs)
        if (called := callee(equation)) is not None:
            before = graph.drops_zeros
            graph.drops_zeros &= self.drops_foreign_zeros or not has_mark(FOREIGN, equation)
            found, graph.drops_zeros = self.run(called, inputs), before
            return found
        if not is_known(equation):
            raise Unsuited(f"this form of {name} has no rule")
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, inputs)
        if equation.effects or (name not in entrywise.RULES and name not in _ON_ARRAYS):
            raise Unsuited(f"{name} has no rule")

        results = [np.empty(aval(v).shape, object) for v in equation.outvars if known_dtype(v)]
        size = max(a.size for a in (*inputs, *results))
        graph.spend(size // 32 if name in arrays.MOVES else size)
        if not any(a.size for a in results):
            return results
        if name in entrywise.RULES:
            return [each(entrywise.RULES[name](graph, equation), *inputs)]
        found = _ON_ARRAYS[name](graph, equation, *inputs)
        return found if isinstance(found, list) else [found]

    def _while(self, equation: JaxprEqn, inputs: list) -> list[np.ndarray]:
        of_test, of_body, carried = loop_inputs(equation, inputs)

        def test(values: list) -> Node:
            return self.run(equation.params["cond_jaxpr"], of_test + values)[0].item()

        def body(values: list) -> tuple[Node, list]:
            values = self.run(equation.params["body_jaxpr"], of_body + values)
            return test(values), values

        return self._loop(test(carried), carried, body, _runs_once(equation))

    def _cond(self, equation: JaxprEqn, inputs: list) -> list[np.ndarray]:
        graph, index, branches = self.graph, inputs[0].item(), equation.params["branches"]
        if equation.params.get("branches_platforms") is not None:
            raise Unsuited("a choice by platform has no rule")
        found = [
            constants(graph, np.zeros(aval(v).shape), known_dtype(v)) for v in equation.outvars
        ]
        for place, branch in enumerate(branches):
            is_taken = graph.apply("eq", index, graph.constant(place, index.dtype))

            def body(_: list, branch: Any = branch) -> tuple[Node, list]:
                return graph.false, self.run(branch, inputs[1:])

            found = self._loop(is_taken, found, body, runs_once=True)
        return found

    def _scan(self, equation: JaxprEqn, inputs: list) -> list[np.ndarray]:
        """Every pass is written out."""
        (fixed, count), given = scan_counts(equation), equation.params
        carried, scanned = inputs[fixed : fixed + count], inputs[fixed + count :]
        stacked = [np.empty(aval(v).shape, object) for v in equation.outvars[count:]]
        for k in range(given["length"])[:: -1 if given["reverse"] else 1]:
            self.graph.spend(16 * len(given["jaxpr"].eqns))
            found = self.run(
                given["jaxpr"], inputs[:fixed] + carried + [a[k, ...] for a in scanned]
            )
            carried = found[:count]
            for whole, part in zip(stacked, found[count:], strict=True):
                whole[k, ...] = part
        return carried + stacked

    def _loop(self, going: Node, first: list, body: Callable, runs_once: bool) -> list[np.ndarray]:
        def shaped(nodes: list[Node]) -> list[np.ndarray]:
            ends = np.cumsum([a.size for a in first])
            pairs = zip(first, ends, strict=True)
            return [as_array(nodes[end - a.size : end], a.shape) for a, end in pairs]

        def on_nodes(nodes: list[Node]) -> tuple[Node, list[Node]]:
            goes_on, values = body(shaped(nodes))
            return goes_on, flat(values)

        return shaped(self.graph.loop(going, flat(first), on_nodes, runs_once))


def flat(values: Sequence[np.ndarray]) -> list[Node]:
    return [node for array in values for node in array.flat]


def known_dtype(variable: Any) -> np.dtype:
    dtype = getattr(aval(variable), "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype not in DTYPES:
        raise Unsuited(f"numbers of type {dtype} have no rules")
    return dtype


def _runs_once(loop: JaxprEqn) -> bool:
    """Whether its test is a flag that its body clears, as in `when`."""
    test, body = loop.params["cond_jaxpr"].jaxpr, loop.params["body_jaxpr"].jaxpr
    pairs = zip(test.invars[loop.params["cond_nconsts"] :], body.outvars, strict=True)
    return any(
        old is test.outvars[0] and isinstance(new, Literal) and not new.val for old, new in pairs
    )
