"""Run a traced program with each of its kinks rounded off to a width of its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..._compiler.jaxpr.modes import is_inexact
from ..._compiler.jaxpr.walk import aval, bind, scan_counts, walk
from .finding import Kinks, programs_of
from .rules import Rule
from .switches import Switches, has_switch


class Rounding:
    """An `apply` for `walk`. Afterwards, `observed` has a column for each kink.

    Its first row has the `arguments` of `Rounded`. The second has the switch of a `where`, and the
    argument again for any other kink.
    """

    def __init__(self, kinks: Kinks, widths: Array, switches: Switches | None = None) -> None:
        self._kinks, self._widths, self._seen = kinks, widths, {}
        self._switches = switches or Switches()

    def __call__(self, equation: JaxprEqn, inputs: list) -> Sequence:
        if (place := self._kinks.places.get(equation)) is None:
            results = bind(equation, inputs)
            if has_switch(equation):
                self._switches.note(equation, inputs, results[0])
            return results
        widths = self._widths[place.widths]
        if place.rule is not None:
            results, self._seen[equation] = self._by_rule(equation, place.rule, widths, inputs)
        else:
            results, self._seen[equation] = self._within(equation, place.inner, widths, inputs)
        return results

    @property
    def observed(self) -> Array:
        columns = [self._seen[each] for each in self._kinks.places if self._seen[each].size]
        return jnp.concatenate(columns or [jnp.zeros((2, 0), self._widths.dtype)], axis=1)

    def _by_rule(
        self, equation: JaxprEqn, rule: Rule, widths: Array, inputs: list
    ) -> tuple[Sequence, Array]:
        shaped = widths.reshape(rule.shape).astype(aval(equation.outvars[0]).dtype)
        given = (
            jnp.asarray(a, aval(v).dtype) for a, v in zip(inputs, equation.invars, strict=True)
        )
        results, arguments = rule.apply(equation, shaped, *given)
        switch = self._switches.of(inputs[0]) if rule.name == "select_n" else arguments
        seen = jnp.broadcast_arrays(arguments, switch)
        return results, jnp.stack([a.ravel().astype(widths.dtype) for a in seen])

    def _within(
        self, equation: JaxprEqn, inner: tuple[Kinks, ...], widths: Array, inputs: list
    ) -> tuple[Sequence, Array]:
        programs, name = programs_of(equation), equation.primitive.name
        if name == "scan":
            return _scan(equation, partial(_run, programs[0], inner[0]), widths, inputs)
        if name != "cond":
            return _run(programs[0], inner[0], widths, inputs, self._switches)

        def branch(which: int, *given: Array) -> tuple[list, Array]:
            start = sum(kinks.size for kinks in inner[:which])
            place = slice(start, start + inner[which].size)
            results, seen = _run(programs[which], inner[which], widths[place], given)
            return results, jnp.zeros((2, widths.size), widths.dtype).at[:, place].set(seen)

        return lax.switch(inputs[0], [partial(branch, k) for k in range(len(inner))], *inputs[1:])


def _run(
    program: Any, kinks: Kinks, widths: Array, inputs: Sequence, switches: Switches | None = None
) -> tuple[list, Array]:
    rounding = Rounding(kinks, widths, switches)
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
