"""Find the kinks of a traced program that its variables can reach.

Each gets a place in one vector of widths, with an entry for each pass of a `scan`. A `while_loop`
and a function with a derivative rule of the user's are left as they are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..._compiler.jaxpr.modes import is_inexact
from ..._compiler.jaxpr.walk import aval, scan_counts, walk
from .rough import MAY_JUMP, names_within, rough_names
from .rules import Rule, rule_for
from .switches import has_switch


class Place(NamedTuple):
    """Where an equation's widths are. It has a rule, or programs with kinks of their own."""

    widths: slice
    rule: Rule | None
    inner: tuple["Kinks", ...]


class Kinks(NamedTuple):
    """Those of one program."""

    size: int
    names: frozenset[str]
    """Of the operations that they come from."""
    rough: frozenset[str]
    """The operations that may have a kink or a jump that is not rounded off."""
    places: dict[JaxprEqn, Place]

    def as_rough(self) -> set[str]:
        """The operations of these kinks, for a program that is run as it is."""
        inner = (kinks.as_rough() for place in self.places.values() for kinks in place.inner)
        ruled = (names_within(each) for each, place in self.places.items() if place.rule)
        return set().union(*inner, *ruled)


def find_kinks(jaxpr: Any, depends: Sequence[bool]) -> Kinks:
    """`depends` marks the constants and arguments that vary."""
    count, names, rough, places, varying = 0, set(), set(), {}, object()

    def apply(equation: JaxprEqn, inputs: list) -> list:
        nonlocal count
        given = [value is varying for value in inputs]
        if not any(given) or equation.primitive.name == "stop_gradient":
            return [None] * len(equation.outvars)
        size, inner = 0, ()
        if (rule := rule_for(equation, given)) is not None:
            size = math.prod(rule.shape)
            names.add(rule.name)
            rough.update(MAY_JUMP.get(rule.name, ()))
        elif programs_of(equation):
            size, inner = _kinks_within(equation, given)
            names.update(*(kinks.names for kinks in inner))
            rough.update(*(kinks.rough for kinks in inner))
        else:
            rough.update(rough_names(equation))
        results = [aval(v) for v in equation.outvars]
        gives_condition = has_switch(equation) or (
            equation.primitive.name == "jit" and any(a.dtype == bool for a in results)
        )
        if size or (inner and gives_condition):
            places[equation] = Place(slice(count, count := count + size), rule, inner)
        varies = (is_inexact(a) or (gives_condition and a.dtype == bool) for a in results)
        return [varying if own else None for own in varies]

    walk(jaxpr, [varying if own else None for own in depends], apply)
    return Kinks(count, frozenset(names), frozenset(rough), places)


def _kinks_within(equation: JaxprEqn, given: list[bool]) -> tuple[int, tuple[Kinks, ...]]:
    name = equation.primitive.name
    if name == "scan":
        fixed, carried = scan_counts(equation)
        is_float = [is_inexact(aval(v)) for v in equation.invars]
        given = [own or (is_float[k] and 0 <= k - fixed < carried) for k, own in enumerate(given)]
    inner = tuple(
        find_kinks(each.jaxpr, [False] * len(each.consts) + given[name == "cond" :])
        for each in programs_of(equation)
    )
    passes = equation.params["length"] if name == "scan" else 1
    return passes * sum(kinks.size for kinks in inner), inner


def programs_of(equation: JaxprEqn) -> Sequence:
    """Those inside an equation in which kinks can be rounded off."""
    name, given = equation.primitive.name, equation.params
    if name in ("jit", "scan"):
        return [given["jaxpr"]]
    if name in ("remat2", "checkpoint"):
        inner = given["jaxpr"]
        return [inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ())]
    if name == "closed_call":
        return [given["call_jaxpr"]]
    return given["branches"] if name == "cond" else []
