"""The operations that have a kink, each with its corner rounded off.

Further from the kink than its width, the result is the operation's own. Within it, the corner gives
way to the parabola that touches both sides, so the slope is a weighted mean of the two sides'. The
parabola lies outside the corner, so a `maximum` that guards a logarithm still does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..._compiler.jaxpr.forms import is_known
from ..._compiler.jaxpr.origin import is_jaxs_own
from ..._compiler.jaxpr.walk import aval, bind, callee
from . import ranks, tables


class Rounded(NamedTuple):
    results: list[Array]
    arguments: Array
    """For each kink, a number that changes as fast as the distance to it."""


class Rule(NamedTuple):
    name: str
    apply: Callable[..., Rounded]
    """It takes the equation, a width for each kink, and the operands."""
    shape: tuple[int, ...]
    """Of the equation's kinks."""


def rule_for(equation: JaxprEqn, varies: Sequence[bool]) -> Rule | None:
    """`varies` tells which operands depend on the variables."""
    name, rules = equation.primitive.name, _OPERATIONS
    if callee(equation) is not None and is_jaxs_own(equation):
        name, rules = callee(equation).jaxpr.debug_info.func_name, _FUNCTIONS
    if name not in rules or not jnp.issubdtype(aval(equation.outvars[0]).dtype, jnp.floating):
        return None
    if not _has_known_form(name, equation, varies):
        return None
    like = equation.invars[0] if name in _RANKS else equation.outvars[0]
    sides = (2,) if name in ("clamp", "relu6", "_interp") else ()
    return Rule(name, rules[name], sides + aval(like).shape)


def _has_known_form(name: str, equation: JaxprEqn, varies: Sequence[bool]) -> bool:
    match name:
        case "select_n":
            return varies[0] and aval(equation.invars[0]).dtype == bool
        case "sort" | "top_k" | "reduce_max" | "reduce_min":
            return len(varies) == 1 and is_known(equation)
        case "svd" | "_eigh":  # rounded values would not match their vectors
            return len(equation.outvars) == 1
        case "_interp":
            shapes = (aval(v).shape for v in (equation.outvars[0], *equation.invars[:3]))
            return any(varies[:2]) and tables.fits(*shapes)
    return True


def _parabola(is_near: Array, width: Array, *parts: Array) -> Array:
    """The length of `parts`, rounded off. Elsewhere it is harmless, and has no slope."""
    width = jnp.where(is_near, width, 1)
    return width * (1 + sum((jnp.where(is_near, a, 0) / width) ** 2 for a in parts)) / 2


def _abs(equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    if jnp.iscomplexobj(a):
        return _hypot(equation, width, a.real, a.imag)
    is_near = jnp.abs(a) < width
    return Rounded([jnp.where(is_near, _parabola(is_near, width, a), jnp.abs(a))], a)


def _hypot(_: JaxprEqn, width: Array, a: Array, b: Array) -> Rounded:
    length = jnp.hypot(*lax.stop_gradient((a, b)))
    far = jnp.hypot(jnp.where(is_near := length < width, 1, a), b)
    return Rounded([jnp.where(is_near, _parabola(is_near, width, a, b), far)], length)


def _sqrt(_: JaxprEqn, width: Array, square: Array) -> Rounded:
    length = jnp.sqrt(lax.stop_gradient(square))
    far = jnp.sqrt(jnp.where(is_near := length < width, 1, square))
    width = jnp.where(is_near, width, 1)
    return Rounded([jnp.where(is_near, (square / width + width) / 2, far)], length)


def _extreme(sign: Array | int, exact: Array, width: Array, a: Any, b: Any) -> Rounded:
    """The larger of a and b, or with a sign of -1 the smaller."""
    gap = jnp.broadcast_to(a - b, width.shape)
    is_near = jnp.abs(gap) < width
    near = (a + b + sign * _parabola(is_near, width, gap)) / 2
    return Rounded([jnp.where(is_near, near, exact)], gap)


def _of_two(sign: int, equation: JaxprEqn, width: Array, a: Array, *b: Array) -> Rounded:
    return _extreme(sign, bind(equation, [a, *b])[0], width, a, *b or [0])


def _where(equation: JaxprEqn, width: Array, which: Array, no: Array, yes: Array) -> Rounded:
    """Where its branches meet it takes the larger or the smaller. The width's sign tells which."""
    return _extreme(jnp.sign(width), bind(equation, [which, no, yes])[0], jnp.abs(width), yes, no)


def _clip(exact: Array, width: Array, a: Array, low: Any, high: Any) -> Rounded:
    (raised,), to_low = _extreme(1, jnp.maximum(a, low), width[0], a, low)
    (clipped,), to_high = _extreme(-1, jnp.minimum(raised, high), width[1], raised, high)
    gaps = jnp.stack([to_low, to_high])
    return Rounded([jnp.where(jnp.any(jnp.abs(gaps) < width, axis=0), clipped, exact)], gaps)


def _interp(equation: JaxprEqn, width: Array, x: Array, *table: Array) -> Rounded:
    result, places = tables.rounded(
        lambda x: bind(equation, [x, *table])[0], x, table[0], table[1], width
    )
    return Rounded([result], jnp.broadcast_to(places, width.shape))


def _of_many(sign: int, equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    exact = sign * bind(equation, [a])[0]
    return Rounded([sign * ranks.largest(sign * a, width, equation.params["axes"], exact)], a)


def _sort(equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    axis = equation.params["dimension"]
    order = jnp.argsort(a, axis)
    ascending, widths = (jnp.take_along_axis(each, order, axis) for each in (a, width))
    return Rounded([-ranks.leading(-ascending, widths, axis, a.shape[axis])], a)


def _top_k(equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    count, axis = equation.params["k"], equation.params["axis"]
    descending, order = lax.top_k(a, min(count + ranks.NEIGHBOURS, a.shape[axis]), axis=axis)
    values = ranks.leading(descending, jnp.take_along_axis(width, order, axis), axis, count)
    return Rounded([values, bind(equation, [a])[1]], a)


def _spectrum(sign: int, equation: JaxprEqn, width: Array, *given: Array) -> Rounded:
    """Values that come sorted. They share a width, so that it does not matter which is which."""
    (values,) = bind(equation, given)
    width = jnp.broadcast_to(jnp.max(width, axis=-1, keepdims=True), width.shape)
    return Rounded([sign * ranks.leading(sign * values, width, -1, values.shape[-1])], values)


_RANKS: dict[str, Callable[..., Rounded]] = {
    "reduce_max": partial(_of_many, 1),
    "reduce_min": partial(_of_many, -1),
    "sort": _sort,
    "top_k": _top_k,
}
_OPERATIONS: dict[str, Callable[..., Rounded]] = {
    **_RANKS,
    "abs": _abs,
    "sqrt": _sqrt,
    "max": partial(_of_two, 1),
    "min": partial(_of_two, -1),
    "clamp": lambda _, width, low, a, high: _clip(lax.clamp(low, a, high), width, a, low, high),
    "select_n": _where,
    "svd": partial(_spectrum, 1),
}
# JAX's functions that hide their kink behind a derivative rule or an index, or show some that they
# lack.
_FUNCTIONS: dict[str, Callable[..., Rounded]] = {
    "relu": partial(_of_two, 1),
    "relu6": lambda own, width, a: _clip(bind(own, [a])[0], width, a, 0, 6),
    "hypot": _hypot,
    "_interp": _interp,
    "eigvalsh": partial(_spectrum, -1),
    "_eigh": partial(_spectrum, -1),
}
# A `maximum` or a `sqrt` often only guards against a bad argument. These are there to be crossed.
SELDOM_GUARDS = ("relu", "relu6")
