"""Estimate the range of a function over a box, by interval arithmetic on its trace.

An operation with no rule is taken to be monotonic, and no rounding is directed. So the result is a
guide for a search, and no proof.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .walk import bind, callee, walk


class Interval(NamedTuple):
    low: Array
    high: Array


def enclosure(function: Callable[[Array], Array], box: Interval) -> Interval:
    program = jax.make_jaxpr(function)(box.low)
    return _as_interval(_run(program, [box])[0])


def _run(program: Any, inputs: Sequence) -> list:
    return walk(program.jaxpr, [*program.consts, *inputs], _apply)


def _apply(equation: JaxprEqn, inputs: list) -> Sequence:
    if not any(isinstance(each, Interval) for each in inputs):
        return bind(equation, inputs)
    if (called := callee(equation)) is not None:
        return _run(called, inputs)
    given = list(map(_as_interval, inputs))
    if (rule := _RULES.get(equation.primitive.name)) is not None:
        return [rule(lambda *own: bind(equation, own)[0], *given)]
    at_the_ends = (bind(equation, ends) for ends in zip(*given, strict=True))
    return list(map(_hull, *at_the_ends))


def _as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(*values: Array) -> Interval:
    """A value that is NaN, beyond a function's domain, is left out."""
    return Interval(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))


def _at_the_corners(operation: Callable, a: Interval, b: Interval) -> Interval:
    """For one that is monotonic in each operand alone."""
    return _hull(*(operation(first, second) for first in a for second in b))


def _turning_at_zero(operation: Callable, a: Interval, *rest: Interval) -> Interval:
    nearest = jnp.clip(jnp.zeros_like(a.low), a.low, a.high)
    others = [own.low for own in rest], [own.high for own in rest]
    return _hull(*(operation(each, *own) for each in (*a, nearest) for own in others))


def _wave(first_turn: float, operation: Callable, a: Interval) -> Interval:
    """It turns every π."""
    turn = first_turn + jnp.pi * jnp.ceil((a.low - first_turn) / jnp.pi)
    inside = (jnp.minimum(each, a.high) for each in (turn, turn + jnp.pi))
    return _hull(*map(operation, (*a, *inside)))


def _product(operation: Callable, a: Interval, b: Interval) -> Interval:
    (middle_a, radius_a), (middle_b, radius_b) = (
        ((own.high + own.low) / 2, (own.high - own.low) / 2) for own in (a, b)
    )
    middle = operation(middle_a, middle_b)
    radius = operation(abs(middle_a) + radius_a, radius_b) + operation(radius_a, abs(middle_b))
    return Interval(middle - radius, middle + radius)


def _choice(operation: Callable, which: Interval, *cases: Interval) -> Interval:
    sides = list(zip(*cases, strict=True))
    return _hull(*(operation(own, *side) for own in which for side in sides))


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(("sub", "mul", "div", "lt", "le", "gt", "ge"), _at_the_corners),
    **dict.fromkeys(("abs", "cosh", "integer_pow", "pow", "square"), _turning_at_zero),
    "sin": functools.partial(_wave, jnp.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "dot_general": _product,
    "select_n": _choice,
}
