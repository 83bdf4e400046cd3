"""How far the condition of a `where` is from changing.

A condition's switch is a number that is positive where it holds and negative where it does not:
`a - b` for `a > b`. A `where` is continuous if its branches meet at the zero of its switch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from ..._compiler.jaxpr.walk import aval, bind

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_LOGIC: dict[str, Callable] = {"not": jnp.negative, "and": jnp.minimum, "or": jnp.maximum}
_MOVES = frozenset("broadcast_in_dim copy reshape rev slice squeeze transpose".split())


def has_switch(equation: JaxprEqn) -> bool:
    """Whether its result is a condition with a switch, if its operands vary."""
    name = equation.primitive.name
    if name in _COMPARISONS:
        return jnp.issubdtype(aval(equation.invars[0]).dtype, jnp.floating)
    return (name in _LOGIC or name in _MOVES) and aval(equation.outvars[0]).dtype == bool


class Switches:
    """Those of the conditions that one run of a program has computed so far."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Array]] = {}  # a condition is kept, so its id is its own

    def note(self, equation: JaxprEqn, inputs: Sequence, condition: Any) -> None:
        name = equation.primitive.name
        if name in _COMPARISONS:
            switch = _COMPARISONS[name] * jnp.subtract(*inputs)
        elif not any(id(each) in self._known for each in inputs):
            return
        elif name in _LOGIC:
            switch = _LOGIC[name](*map(self.of, inputs))
        else:
            (switch,) = bind(equation, [self.of(inputs[0])])
        self._known[id(condition)] = condition, switch

    def of(self, condition: Any) -> Array:
        """A condition of unknown origin is infinitely far from changing."""
        if id(condition) in self._known:
            return self._known[id(condition)][1]
        return jnp.where(condition, jnp.inf, -jnp.inf)
