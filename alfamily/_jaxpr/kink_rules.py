"""The operations that have a kink, each with its corner rounded off.

Further from the kink than its width, the result is the operation's own. Within it, the corner gives
way to the parabola that touches both sides, so the slope is a weighted mean of the two sides'. The
parabola lies outside the corner, so a `maximum` that guards a logarithm still does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .modes import is_jaxs_own
from .walk import aval, bind, callee


class Rounded(NamedTuple):
    result: Array
    arguments: Array
    """For each kink, a number that changes as fast as the distance to it."""
    is_near: Array


Rule = Callable[..., Rounded]
"""It takes the equation, a width for each kink, and the operands."""


class Found(NamedTuple):
    name: str
    rule: Rule
    shape: tuple[int, ...]
    """Of the equation's kinks."""


def rule_for(equation: JaxprEqn) -> Found | None:
    name, rules = equation.primitive.name, _OPERATIONS
    if callee(equation) is not None and is_jaxs_own(equation):
        name, rules = callee(equation).jaxpr.debug_info.func_name, _FUNCTIONS
    if name not in rules or not jnp.issubdtype(aval(equation.outvars[0]).dtype, jnp.floating):
        return None
    like = equation.invars[0] if name.startswith("reduce") else equation.outvars[0]
    sides = (2,) if name in ("clamp", "relu6", "hard_tanh") else ()
    return Found(name, rules[name], sides + aval(like).shape)


def _parabola(is_near: Array, width: Array, *parts: Array) -> Array:
    """The length of `parts`, rounded off. Elsewhere it is harmless, and has no slope."""
    width = jnp.where(is_near, width, 1)
    return width * (1 + sum((jnp.where(is_near, a, 0) / width) ** 2 for a in parts)) / 2


def _abs(equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    if jnp.iscomplexobj(a):
        return _hypot(equation, width, a.real, a.imag)
    is_near = jnp.abs(a) < width
    return Rounded(jnp.where(is_near, _parabola(is_near, width, a), jnp.abs(a)), a, is_near)


def _hypot(_: JaxprEqn, width: Array, a: Array, b: Array) -> Rounded:
    length = jnp.hypot(*lax.stop_gradient((a, b)))
    far = jnp.hypot(jnp.where(is_near := length < width, 1, a), b)
    return Rounded(jnp.where(is_near, _parabola(is_near, width, a, b), far), length, is_near)


def _sqrt(_: JaxprEqn, width: Array, square: Array) -> Rounded:
    length = jnp.sqrt(lax.stop_gradient(square))
    far = jnp.sqrt(jnp.where(is_near := length < width, 1, square))
    width = jnp.where(is_near, width, 1)
    return Rounded(jnp.where(is_near, (square / width + width) / 2, far), length, is_near)


def _extreme(sign: int, exact: Array, width: Array, a: Any, b: Any) -> Rounded:
    """The larger of a and b, or with a sign of -1 the smaller."""
    gap = jnp.broadcast_to(a - b, width.shape)
    is_near = jnp.abs(gap) < width
    near = (a + b + sign * _parabola(is_near, width, gap)) / 2
    return Rounded(jnp.where(is_near, near, exact), gap, is_near)


def _of_two(sign: int, equation: JaxprEqn, width: Array, a: Array, *b: Array) -> Rounded:
    return _extreme(sign, bind(equation, [a, *b])[0], width, a, *b or [0])


def _clip(exact: Array, width: Array, a: Array, low: Any, high: Any) -> Rounded:
    raised = _extreme(1, jnp.maximum(a, low), width[0], a, low)
    clipped = _extreme(-1, jnp.minimum(raised.result, high), width[1], raised.result, high)
    result = jnp.where(raised.is_near | clipped.is_near, clipped.result, exact)
    return Rounded(result, *map(jnp.stack, zip(raised[1:], clipped[1:], strict=True)))


def _leaky_relu(equation: JaxprEqn, width: Array, a: Array, *slope: Array) -> Rounded:
    above, below = (bind(equation, [jnp.full_like(a, side), *slope])[0] for side in (1, -1))
    is_near = jnp.abs(a) < width
    near = ((above - below) * a + (above + below) * _parabola(is_near, width, a)) / 2
    return Rounded(jnp.where(is_near, near, bind(equation, [a, *slope])[0]), a, is_near)


def _of_many(sign: int, equation: JaxprEqn, width: Array, a: Array) -> Rounded:
    """The entries near the top share the slope, as a projection on the simplex shares it out."""
    axes = equation.params["axes"]
    exact = jnp.expand_dims(bind(equation, [a])[0], axes)

    def total(terms: Array) -> Array:
        return jnp.sum(terms, axes, keepdims=True, dtype=a.dtype)

    top, width = lax.stop_gradient(exact), jnp.max(width, axes, keepdims=True, initial=0)
    heights = sign * (a - top) / jnp.where(width > 0, width, 1)
    fixed = lax.stop_gradient(heights)

    def narrow(now: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = now[0] & (fixed * total(now[0]) > total(jnp.where(now[0], fixed, 0)) - 1)
        return shares, jnp.any(shares != now[0])

    within = (fixed > -1) & (width > 0)
    shares = lax.while_loop(lambda now: now[1], narrow, (within, jnp.any(within)))[0]
    count, heights = jnp.maximum(total(shares), 1), jnp.where(shares, heights, 0)
    mean = total(heights) / count
    rise = mean + (total(jnp.where(shares, heights - mean, 0) ** 2) + 1 - 1 / count) / 2
    result = jnp.where(count > 1, top + sign * width * rise, exact)
    return Rounded(jnp.squeeze(result, axes), a, shares & (count > 1))


_OPERATIONS: dict[str, Rule] = {
    "abs": _abs,
    "sqrt": _sqrt,
    "max": partial(_of_two, 1),
    "min": partial(_of_two, -1),
    "clamp": lambda _, width, low, a, high: _clip(lax.clamp(low, a, high), width, a, low, high),
    "reduce_max": partial(_of_many, 1),
    "reduce_min": partial(_of_many, -1),
}
# JAX's functions that hide their kink behind a rule or a `where`, or show some that they lack.
_FUNCTIONS: dict[str, Rule] = {
    "relu": partial(_of_two, 1),
    "relu6": lambda own, width, a: _clip(bind(own, [a])[0], width, a, 0, 6),
    "hard_tanh": lambda own, width, a: _clip(bind(own, [a])[0], width, a, -1, 1),
    "leaky_relu": _leaky_relu,
    "hypot": _hypot,
}
