"""Find the kinks of a traced program, and run it with each rounded off to a width of its own.

The widths are one vector, with an entry for each kink in each pass of a `scan`. A `while_loop` and
a function with a derivative rule of the user's are left as they are.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .kink_rules import rule_for
from .modes import is_inexact
from .walk import aval, bind, scan_counts, walk


class Kinks(NamedTuple):
    """Those of one program."""

    size: int
    names: frozenset[str]
    """Of the operations that they come from."""
    places: dict[JaxprEqn, tuple[slice, tuple["Kinks", ...]]]
    """For each equation that has any: where its widths are, and the kinks of its programs."""


def find_kinks(jaxpr: Any, depends: Sequence[bool]) -> Kinks:
    """The kinks that the marked constants and arguments can reach."""
    count, names, places, varying = 0, set(), {}, object()

    def apply(equation: JaxprEqn, inputs: list) -> list:
        nonlocal count
        given = [value is varying for value in inputs]
        if not any(given) or equation.primitive.name == "stop_gradient":
            return [None] * len(equation.outvars)
        if (found := rule_for(equation)) is not None:
            own, inner = math.prod(found.shape), ()
            names.add(found.name)
        else:
            own, inner = _kinks_within(equation, given)
            names.update(*(kinks.names for kinks in inner))
        if own:
            places[equation] = slice(count, count := count + own), inner
        return [varying if is_inexact(aval(v)) else None for v in equation.outvars]

    walk(jaxpr, [varying if own else None for own in depends], apply)
    return Kinks(count, frozenset(names), places)


def _kinks_within(equation: JaxprEqn, given: list[bool]) -> tuple[int, tuple[Kinks, ...]]:
    name = equation.primitive.name
    if name == "scan":
        fixed, carried = scan_counts(equation)
        given = [own or fixed <= k < fixed + carried for k, own in enumerate(given)]
    inner = tuple(
        find_kinks(each.jaxpr, [False] * len(each.consts) + given[name == "cond" :])
        for each in _programs(equation)
    )
    passes = equation.params["length"] if name == "scan" else 1
    return passes * sum(kinks.size for kinks in inner), inner


def _programs(equation: JaxprEqn) -> Sequence:
    name, given = equation.primitive.name, equation.params
    if name in ("jit", "scan"):
        return [given["jaxpr"]]
    if name in ("remat2", "checkpoint"):
        inner = given["jaxpr"]
        return [inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ())]
    if name == "closed_call":
        return [given["call_jaxpr"]]
    return given["branches"] if name == "cond" else []


class Rounding:
    """An `apply` for `walk`. Afterwards, `observed` has a column for each kink.

    Its rows are the `arguments` and `is_near` of `Rounded`.
    """

    def __init__(self, kinks: Kinks, widths: Array) -> None:
        self._kinks, self._widths, self._seen = kinks, widths, {}

    def __call__(self, equation: JaxprEqn, inputs: list) -> Sequence:
        if equation not in self._kinks.places:
            return bind(equation, inputs)
        place, inner = self._kinks.places[equation]
        results, self._seen[equation] = _rounded(equation, inner, self._widths[place], inputs)
        return results

    @property
    def observed(self) -> Array:
        columns = [self._seen[each] for each in self._kinks.places]
        return jnp.concatenate(columns or [jnp.zeros((2, 0), self._widths.dtype)], axis=1)


def _rounded(
    equation: JaxprEqn, inner: tuple[Kinks, ...], widths: Array, inputs: list
) -> tuple[Sequence, Array]:
    if (found := rule_for(equation)) is not None:
        dtype = aval(equation.outvars[0]).dtype
        given = [
            jnp.asarray(a, aval(v).dtype) for a, v in zip(inputs, equation.invars, strict=True)
        ]
        result, *seen = found.rule(equation, widths.reshape(found.shape).astype(dtype), *given)
        return [result], jnp.stack([a.ravel().astype(widths.dtype) for a in seen])
    programs, name = _programs(equation), equation.primitive.name
    if name == "scan":
        return _scan(equation, partial(_run, programs[0], inner[0]), widths, inputs)
    if name != "cond":
        return _run(programs[0], inner[0], widths, inputs)

    def branch(which: int, *given: Array) -> tuple[list, Array]:
        start = sum(kinks.size for kinks in inner[:which])
        place = slice(start, start + inner[which].size)
        results, seen = _run(programs[which], inner[which], widths[place], given)
        return results, jnp.zeros((2, widths.size), widths.dtype).at[:, place].set(seen)

    return lax.switch(inputs[0], [partial(branch, k) for k in range(len(inner))], *inputs[1:])


def _run(program: Any, kinks: Kinks, widths: Array, inputs: Sequence) -> tuple[list, Array]:
    rounding = Rounding(kinks, widths)
    results = walk(program.jaxpr, [*program.consts, *inputs], rounding)
    typed = zip(results, program.jaxpr.outvars, strict=True)
    return [_as(aval(v), result) for result, v in typed], rounding.observed


def _as(like: Any, value: Any) -> Any:
    """A literal comes as a Python number."""
    return jnp.asarray(value, like.dtype) if is_inexact(like) else value


def _scan(equation: JaxprEqn, body: Any, widths: Array, inputs: list) -> tuple[list, Array]:
    (fixed, carried), given = scan_counts(equation), equation.params

    def one_pass(carry: list, scanned: tuple) -> tuple[list, tuple]:
        results, seen = body(scanned[0], [*inputs[:fixed], *carry, *scanned[1]])
        return results[:carried], (results[carried:], seen)

    first = [
        _as(aval(v), a) for v, a in zip(equation.outvars, inputs[fixed:][:carried], strict=False)
    ]
    scanned = widths.reshape(given["length"], -1), inputs[fixed + carried :]
    last, (stacked, seen) = lax.scan(
        one_pass, first, scanned, reverse=given["reverse"], unroll=given["unroll"]
    )
    return [*last, *stacked], jnp.moveaxis(seen, 1, 0).reshape(2, -1)
