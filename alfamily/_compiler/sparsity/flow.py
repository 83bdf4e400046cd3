"""Follow the input of a linear map through its trace, to find what each result can depend on.

The map is a derivative as JAX traced it, so custom rules and `stop_gradient` are already in it.
The pattern holds at every point. Wherever anything is in doubt, entries are added, never left out.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.forms import is_known
from ..jaxpr.walk import aval, callee, loop_inputs, operation_count, scan_counts, walk
from .rules import RULES
from .sets import FIXED, ID, ZERO, Sets, TooDense
from .stand_ins import stand_in
from .values import Constant, Value, folded, stacked, unknown

MOST_UNROLLED = 200_000  # operations; the passes of any further loop are not told apart
MOST_PASSES = 30  # of such a loop, before all that it carries is taken to mix
TRIAL = 16  # passes of a long scan, after which sets that grow or are large end the attempt
_UNCHANGED = frozenset(
    """alfamily_retype copy device_put name optimization_barrier pvary sharding_constraint
    stop_gradient""".split()
)


def pattern(program: Any, given: Sequence, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a closed jaxpr's one result, in its first argument. Both are vectors.

    `given` has the value of each further argument, or `None` where that could be any. Raises
    `TooDense` beyond `most` entries.
    """
    tangent, *rest = map(aval, program.jaxpr.invars)
    sets = Sets(tangent.size, most)
    inputs = [
        unknown(like.shape) if a is None else Constant(np.asarray(a, like.dtype))
        for a, like in zip(given, rest, strict=True)
    ]
    with np.errstate(all="ignore"), jax.core.eval_context():
        (result,) = _Flow(sets).through(program, [Value(sets.inputs), *inputs])
    if sets.sizes(result.ids).sum() > most:
        raise TooDense
    return sets.entries(result.ids)


class _Flow:
    def __init__(self, sets: Sets) -> None:
        self.sets, self.unrolled = sets, 0

    def through(self, program: Any, inputs: Sequence) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        results = walk(jaxpr, [*getattr(program, "consts", ()), *inputs], self.apply)
        return list(map(_read, results, jaxpr.outvars))

    def apply(self, equation: JaxprEqn, given: list) -> Sequence[Value]:
        inputs, name = list(map(_read, given, equation.invars)), equation.primitive.name
        if name in _UNCHANGED:
            return inputs
        if (called := callee(equation)) is not None:
            return self.through(called, inputs)
        if name in ("cond", "scan", "while") and not is_known(equation):
            raise TooDense
        if (function := stand_in(equation)) is not None:
            shapes = (jax.ShapeDtypeStruct(aval(v).shape, aval(v).dtype) for v in equation.invars)
            return self.through(jax.make_jaxpr(function)(*shapes), inputs)
        if (control := _CONTROL.get(name)) is not None:
            return control(self, equation, inputs)
        if equation.effects and any(a.varies for a in inputs):  # as a write to a `jax.Ref` has
            raise TooDense
        constants = [a for a in inputs if isinstance(a, Constant)]
        if len(constants) == len(inputs) and (known := folded(equation, constants)) is not None:
            return known
        shapes = [getattr(aval(v), "shape", ()) for v in equation.outvars]
        has_rule = name in RULES and is_known(equation) and any(map(np.prod, shapes))
        found = RULES[name](self.sets, equation, *inputs) if has_rule else None
        if found is None:
            found = [self.everything(inputs)] * len(shapes)
        elif not equation.primitive.multiple_results:
            found = [found]
        return [Value(np.broadcast_to(*pair)) for pair in zip(found, shapes, strict=True)]

    def everything(self, inputs: Sequence[Value]) -> np.ndarray:
        ids = np.concatenate([[ID(FIXED)], *(a.ids.ravel() for a in inputs if a.varies)])
        return self.sets.mixed(ids, [0]).reshape(())

    def checkpoint(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        return self.through(equation.params["jaxpr"], inputs)

    def linear_solve(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        counts = equation.params["const_lengths"]
        own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
        return self.through(equation.params["jaxprs"].solve, own + inputs[sum(counts) :])

    def cond(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        branches, (which, *operands) = equation.params["branches"], inputs
        if which.numbers is not None:
            return self.through(branches[int(which.numbers)], operands)
        each = zip(*(self.through(branch, operands) for branch in branches), strict=True)
        return [Value(self.sets.union(*(a.ids for a in results))) for results in each]

    def while_loop(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        _, fixed, carried = loop_inputs(equation, inputs)
        return self.settled(equation.params["body_jaxpr"], fixed, carried, [])

    def settled(self, body: Any, fixed: list, carried: list, scanned: list) -> list[Value]:
        """What a loop may carry after any number of passes."""
        for passes in itertools.count():
            results = self.through(body, fixed + carried + scanned)
            new = [self.sets.union(a.ids, b.ids) for a, b in zip(carried, results, strict=False)]
            was_known = any(isinstance(a, Constant) for a in carried)
            if not was_known and all(map(self.are_alike, new, (a.ids for a in carried))):
                break
            carried = list(map(Value, new))
            if passes == MOST_PASSES:
                ids = self.everything(fixed + carried + scanned)
                return [Value(np.broadcast_to(ids, a.ids.shape)) for a in carried]
        return carried

    def are_alike(self, ids: np.ndarray, subsets: np.ndarray) -> bool:
        same_zeros = np.array_equal(ids == ZERO, subsets == ZERO)
        return same_zeros and np.array_equal(self.sets.sizes(ids), self.sets.sizes(subsets))

    def scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        body, (first, count) = equation.params["jaxpr"], scan_counts(equation)
        fixed, carried, scanned = inputs[:first], inputs[first:][:count], inputs[first + count :]
        shapes = [aval(v).shape for v in equation.outvars[count:]]
        if (followed := self.passes(equation, fixed, carried, scanned)) is not None:
            carried, each = followed
            return carried + [stacked([own[k] for own in each], a) for k, a in enumerate(shapes)]
        scanned = [Value(self.sets.mixed(a.ids, [0])[0, ...]) for a in scanned]
        carried = self.settled(body, fixed, carried, scanned)
        results = zip(self.through(body, fixed + carried + scanned)[count:], shapes, strict=True)
        return carried + [Value(np.broadcast_to(a.ids, shape)) for a, shape in results]

    def passes(
        self, equation: JaxprEqn, fixed: list, carried: list, scanned: list
    ) -> tuple[list, list] | None:
        """What a scan carries at its end and gives at each pass, if that is worth following.

        In a simulation each pass depends on all before it, and following them would gain little.
        """
        body, length = equation.params["jaxpr"], equation.params["length"]
        if self.unrolled + (work := length * operation_count(body.jaxpr)) > MOST_UNROLLED:
            return None
        step, each, earlier = -1 if equation.params["reverse"] else 1, [], 0.0
        for taken, index in enumerate(range(length)[::step], 1):
            results = self.through(body, fixed + carried + [a.at(index) for a in scanned])
            carried, given = results[: len(carried)], results[len(carried) :]
            each.append(given)
            if taken in (TRIAL // 2, TRIAL) and length > 2 * TRIAL:
                size = self.typical_size(given) or self.typical_size(carried)
                if 0 < 1.5 * earlier < size or 2 * size > length:
                    return None
                earlier = size
        self.unrolled += work
        return carried, each[::step]

    def typical_size(self, values: list[Value]) -> float:
        sizes = [self.sets.sizes(a.ids[a.ids > FIXED]) for a in values if a.varies]
        return float(np.median(np.concatenate(sizes))) if sizes else 0.0


_CONTROL: dict[str, Callable] = {
    "checkpoint": _Flow.checkpoint,
    "cond": _Flow.cond,
    "custom_linear_solve": _Flow.linear_solve,
    "remat2": _Flow.checkpoint,
    "scan": _Flow.scan,
    "while": _Flow.while_loop,
}


def _read(value: Any, variable: Any) -> Value:
    if isinstance(value, Value):
        return value
    like = aval(variable)
    if isinstance(value, jax.core.Tracer) or not isinstance(like.dtype, np.dtype):
        return unknown(like.shape)
    return Constant(np.asarray(value, like.dtype))
