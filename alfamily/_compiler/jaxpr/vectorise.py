"""`vmap` over the last axis, with that axis kept last all the way through.

A CPU fills its vector registers from neighbouring numbers. `jax.vmap` puts the batch axis first,
which leaves the short axes of a small problem innermost. This interpreter keeps the lanes
innermost instead. An operation that it has no rule for goes through `jax.vmap`, and so does the
whole of an evaluation of the user's functions, unless every operation in it is `TESTED`.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from ..to_numpy.rules import fits
from .forms import is_known
from .lane_rules import RULES, TESTED, Lanes, result_shape, spread
from .marks import EVALUATION, has_mark
from .walk import bind, callee, every_equation, loop_inputs, needed, walk

_JOINS = {"concatenate", "stack", "pad"}
_REREADS = {"dot_general", "cholesky", "triangular_solve"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "transpose"}
_NEVER_RECOMPUTED = {"div", "sqrt", "log", "exp"}
SHARED_COST = 6  # operations above which a value with several uses is stored
BROADCAST_COST = 2  # and above which a value that is read many times is


def over_lanes(function: Callable, width: int, innermost: bool) -> Callable:
    """`function(shared, own)`, where `own` and the result have one more axis, the last.

    Without `innermost` it is `jax.vmap`. A single lane needs neither.
    """

    def one_lane(shared: Any, own: Any) -> Any:
        results = function(shared, jax.tree.map(lambda a: a[..., 0], own))
        return jax.tree.map(lambda a: a[..., None], results)

    def vectorised(shared: Any, own: Any) -> Any:
        single = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), own)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(shared, single)
        inputs = [*jax.tree.leaves(shared), *map(Lanes, jax.tree.leaves(own))]
        results = _Interpreter(width).run(program, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), [spread(r, width) for r in results])

    if width == 1:
        return one_lane
    return vectorised if innermost else jax.vmap(function, in_axes=(None, -1), out_axes=-1)


class _Interpreter(NamedTuple):
    """A value is a `Lanes` if it differs from lane to lane, and a plain array if it does not."""

    width: int

    def run(self, program: Any, inputs: Sequence) -> list:
        jaxpr = program.jaxpr
        uses = Counter(
            v for e in needed(jaxpr) for v in {v for v in e.invars if not isinstance(v, Literal)}
        )
        uses.update(v for v in jaxpr.outvars if not isinstance(v, Literal))

        def kept(variables: Sequence, values: Sequence) -> list:
            pairs = zip(variables, values, strict=True)
            return [_stored(value, SHARED_COST) if uses[v] > 1 else value for v, value in pairs]

        return walk(
            jaxpr,
            [*program.consts, *kept(jaxpr.invars, inputs)],
            lambda equation, given: kept(equation.outvars, self.apply(equation, given)),
        )

    def apply(self, equation: JaxprEqn, inputs: list) -> list:
        name, called = equation.primitive.name, callee(equation)
        if not any(isinstance(value, Lanes) for value in inputs):
            return bind(equation, inputs) if called is None else self.run(called, inputs)
        if called is not None:
            if has_mark(EVALUATION, equation) and not is_tested(called.jaxpr):
                return list(map(Lanes, _by_vmap(equation, inputs)))
            return self.run(called, inputs)
        if name == "while" and is_known(equation):
            return self.loop(equation, inputs)
        if not equation.outvars:
            return _by_vmap(equation, inputs)
        size = math.prod(result_shape(equation)) * self.width
        if name not in _JOINS:
            for value in inputs:
                if isinstance(value, Lanes) and (value.array.size < size or name in _REREADS):
                    _stored(value, BROADCAST_COST)
        has_rule = name in RULES and fits(equation)
        results = RULES[name](equation, self.width, *inputs) if has_rule else None
        if results is None:
            results = _by_vmap(equation, inputs)
        return [
            Lanes(result, _cost(name, inputs, size))
            for result in (results if isinstance(results, list) else [results])
        ]

    def loop(self, equation: JaxprEqn, inputs: list) -> list:
        """Go on while any lane does; the others keep their values."""
        # A loop's inputs are in memory anyway, so it stores none of them again.
        inputs = [Lanes(v.array) if isinstance(v, Lanes) else v for v in inputs]
        of_test, of_body, carried = loop_inputs(equation, inputs)
        differs, in_step = _differing(equation, [isinstance(v, Lanes) for v in inputs])

        def arrays(values: list) -> list:
            pairs = zip(values, differs, strict=True)
            return [spread(v, self.width) if own else jnp.asarray(v) for v, own in pairs]

        def run(part: str, fixed: list, carried: list) -> list:
            values = [Lanes(a) if own else a for a, own in zip(carried, differs, strict=True)]
            return self.run(equation.params[part], fixed + values)

        def test(carried: list) -> jax.Array:
            (going,) = run("cond_jaxpr", of_test, carried)
            return going if in_step else spread(going, self.width)

        def body(carried: list) -> list:
            return arrays(run("body_jaxpr", of_body, carried))

        def masked(now: tuple) -> tuple:
            going, old = now
            pairs = zip(body(old), old, strict=True)
            new = [lax.select(jnp.broadcast_to(going, b.shape), a, b) for a, b in pairs]
            return test(new), new

        first = arrays(carried)
        if in_step:
            last = lax.while_loop(test, body, first)
        else:
            _, last = lax.while_loop(lambda now: jnp.any(now[0]), masked, (test(first), first))
        return [Lanes(a) if own else a for a, own in zip(last, differs, strict=True)]


def is_tested(jaxpr: Any) -> bool:
    """Whether the rules here are known to give what `jax.vmap` would, for all of a program."""
    return all(
        callee(equation) is not None or (equation.primitive.name in TESTED and fits(equation))
        for equation in every_equation(jaxpr)
    )


def _by_vmap(equation: JaxprEqn, inputs: list) -> list:
    axes = [value.array.ndim - 1 if isinstance(value, Lanes) else None for value in inputs]
    arrays = [value.array if isinstance(value, Lanes) else value for value in inputs]
    return jax.vmap(lambda given: bind(equation, given), in_axes=(axes,), out_axes=-1)(arrays)


def _differing(equation: JaxprEqn, inputs: list[bool]) -> tuple[list[bool], bool]:
    """Which values of a loop may differ by lane, and whether all lanes leave it together."""
    of_test, of_body, carried = loop_inputs(equation, inputs)

    def spreads(part: str, given: list) -> list[bool]:
        def apply(equation: JaxprEqn, operands: list) -> list:
            return [any(operand is Lanes for operand in operands) and Lanes] * len(equation.outvars)

        program = equation.params[part]
        marks = [own and Lanes for own in [False] * len(program.consts) + given]
        return [result is Lanes for result in walk(program.jaxpr, marks, apply)]

    while not spreads("cond_jaxpr", of_test + carried)[0]:
        after = list(map(max, carried, spreads("body_jaxpr", of_body + carried)))
        if after == carried:
            return carried, True
        carried = after
    return [True] * len(carried), False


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
