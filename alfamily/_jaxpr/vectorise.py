"""`vmap` over the last axis, with that axis kept last all the way through.

A CPU fills its vector registers from neighbouring numbers. `jax.vmap` puts the batch axis first,
which leaves the short axes of a small problem innermost. This interpreter keeps the lanes
innermost instead. An operation that it has no rule for goes through `jax.vmap`.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .lane_rules import RULES, Lanes, result_shape, spread
from .walk import bind

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_JOINS = {"concatenate", "stack", "pad"}
_REREADS = {"dot_general", "cholesky", "triangular_solve"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "transpose"}
_NEVER_RECOMPUTED = {"div", "sqrt", "log", "exp"}
SHARED_COST = 6  # operations above which a value with several uses is stored
BROADCAST_COST = 2  # and above which a value that is read many times is


def over_lanes(function: Callable, native: bool) -> Callable:
    """`function` on arrays with one more axis, the last. Without `native`, it is `jax.vmap`."""
    if not native:
        return jax.vmap(function, in_axes=-1, out_axes=-1)

    def vectorised(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        width = leaves[0].shape[-1]
        single = jax.tree.unflatten(
            structure, [jax.ShapeDtypeStruct(a.shape[:-1], a.dtype) for a in leaves]
        )
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        results = _Interpreter(width).run(program, [Lanes(a) for a in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), [spread(r, width) for r in results])

    return vectorised


class _Interpreter(NamedTuple):
    """A value is a `Lanes` if it differs from lane to lane, and a plain array if it does not."""

    width: int

    def run(self, program: Any, inputs: Sequence) -> list:
        jaxpr = program.jaxpr
        equations, values = _needed(jaxpr), {}
        uses = Counter(
            v for e in equations for v in {v for v in e.invars if not isinstance(v, Literal)}
        )
        uses.update(v for v in jaxpr.outvars if not isinstance(v, Literal))

        def write(variables: Sequence, results: Sequence) -> None:
            for variable, value in zip(variables, results, strict=True):
                values[variable] = _stored(value, SHARED_COST) if uses[variable] > 1 else value

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        write([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs])
        for equation in equations:
            write(equation.outvars, self.apply(equation, [read(v) for v in equation.invars]))
        return [read(v) for v in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, inputs: list) -> list:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(parameters[_CALLS[name]], inputs)
        if name == "custom_linear_solve":
            sizes = parameters["const_lengths"]
            start = sizes.matvec + sizes.vecmat
            constants, rhs = inputs[start : start + sizes.solve], inputs[sum(sizes) :]
            return self.run(parameters["jaxprs"].solve, [*constants, *rhs])
        if not any(isinstance(value, Lanes) for value in inputs):
            return bind(equation, inputs)
        if name == "while":
            return self.loop(parameters, inputs)
        size = math.prod(result_shape(equation)) * self.width
        if name not in _JOINS:
            for value in inputs:
                if isinstance(value, Lanes) and (value.array.size < size or name in _REREADS):
                    _stored(value, BROADCAST_COST)
        results = RULES[name](equation, self.width, *inputs) if name in RULES else None
        if results is None:
            axes = [value.array.ndim - 1 if isinstance(value, Lanes) else None for value in inputs]
            arrays = [value.array if isinstance(value, Lanes) else value for value in inputs]
            results = jax.vmap(lambda given: bind(equation, given), in_axes=(axes,), out_axes=-1)(
                arrays
            )
        return [
            Lanes(result, _cost(name, inputs, size))
            for result in (results if isinstance(results, list) else [results])
        ]

    def loop(self, parameters: dict, inputs: list) -> list:
        """Go on while any lane does; the others keep their values."""
        first, second = (
            parameters["cond_nconsts"],
            parameters["cond_nconsts"] + parameters["body_nconsts"],
        )

        def test(carried: list) -> jax.Array:
            found = self.run(parameters["cond_jaxpr"], [*inputs[:first], *map(Lanes, carried)])
            return spread(found[0], self.width)

        def advance(now: tuple) -> tuple:
            going, old = now
            new = self.run(parameters["body_jaxpr"], [*inputs[first:second], *map(Lanes, old)])
            new = [
                lax.select(jnp.broadcast_to(going, b.shape), spread(a, self.width), b)
                for a, b in zip(new, old, strict=True)
            ]
            return test(new), new

        carried = [spread(value, self.width) for value in inputs[second:]]
        _, carried = lax.while_loop(lambda now: jnp.any(now[0]), advance, (test(carried), carried))
        return list(map(Lanes, carried))


def _stored(value: Any, above: int) -> Any:
    """Have XLA keep a costly value in memory.

    Left alone, it recomputes a chain of cheap operations in every kernel that needs the result,
    and once for each entry that the result is broadcast to.
    """
    if isinstance(value, Lanes) and value.cost > above:
        value.array, value.cost = lax.optimization_barrier(value.array), 0
    return value


def _cost(name: str, inputs: list, size: int) -> int:
    """The operations behind one entry of a result, back to the last stored values."""
    if name in _NEVER_RECOMPUTED:
        return 0
    own = [value for value in inputs if isinstance(value, Lanes)]
    if name.startswith("reduce_"):
        return sum((1 + value.cost) * (value.array.size // max(size, 1)) for value in own)
    return (name not in _FREE) + sum(value.cost for value in own)


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    live = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(equation.outvars):
            kept.append(equation)
            live.update(v for v in equation.invars if not isinstance(v, Literal))
    return kept[::-1]
