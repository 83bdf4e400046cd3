"""Follow the input of a linear map through its trace, to find what each result can depend on.

The map is a derivative as JAX traced it, so custom rules and `stop_gradient` are already in it.
The pattern holds at every point. Wherever anything is in doubt, entries are added, never left out.
"""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn

from ..core.interface import Unsuited
from ..core.lowering import lower
from ..jaxpr.forms import is_known
from ..jaxpr.modes import is_inexact
from ..jaxpr.walk import aval, bind, callee, loop_inputs, operation_count, scan_counts
from .operations import Operations
from .rules import RULES
from .sets import FIXED, ZERO, Sets, TooDense
from .stand_ins import stand_in
from .values import Constant, Value, stacked, unknown

MOST_UNROLLED = 200_000  # operations; the passes of any further loop are not told apart
MOST_PASSES = 30  # of such a loop, before all that it carries is taken to mix
TRIAL = 16  # passes of a long scan, after which sets that grow or are large end the attempt
_UNCHANGED = ("alfamily_retype", "device_put", "pvary", "sharding_constraint")


def pattern(program: Any, given: Sequence, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a closed jaxpr's one result, in its first argument. Both are vectors.

    `given` has the value of each further argument, or `None` where that could be any. Raises
    `TooDense` beyond `most` entries.
    """
    tangent, *rest = map(aval, program.jaxpr.invars)
    sets = Sets(tangent.size, most)
    inputs = [
        unknown(like) if a is None else Constant(np.asarray(a, like.dtype))
        for a, like in zip(given, rest, strict=True)
    ]
    with np.errstate(all="ignore"), jax.core.eval_context():
        (result,) = _Flow(sets).run(program, [Value(sets.inputs, tangent.dtype), *inputs])
    if sets.sizes(result.ids).sum() > most:
        raise TooDense
    return sets.entries(result.ids)


class _Flow(Operations):
    unrolled = 0

    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name, results = equation.primitive.name, list(map(aval, equation.outvars))
        if name in _UNCHANGED:
            return inputs
        if (called := callee(equation)) is not None:
            return self.run(called, inputs)
        if name in ("cond", "scan", "while") and not is_known(equation):
            raise TooDense
        if (function := stand_in(equation)) is not None:
            shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs)
            return self.run(jax.make_jaxpr(function)(*shapes), inputs)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, inputs)
        if equation.effects and any(a.varies for a in inputs):  # as a write to a `jax.Ref` has
            raise TooDense
        with suppress(Unsuited):
            return lower(self, equation, inputs)
        if _may_give_indices(equation, inputs):
            return list(map(Constant, bind(equation, [a.numbers for a in inputs])))
        has_rule = name in RULES and is_known(equation) and results[0].size
        if not has_rule or (ids := RULES[name](self.sets, equation, *inputs)) is None:
            ids = self.everything(*inputs)
        return [_spread(ids, like) for like in results]

    def _cond(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        branches, (which, *operands) = equation.params["branches"], inputs
        if which.numbers is not None:
            return self.run(branches[int(which.numbers)], operands)
        each = zip(*(self.run(branch, operands) for branch in branches), strict=True)
        return [_spread(self.sets.union(*(a.ids for a in results)), results[0]) for results in each]

    def _while(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        _, fixed, carried = loop_inputs(equation, inputs)
        return self.settled(equation.params["body_jaxpr"], fixed, carried, [])

    def settled(self, body: Any, fixed: list, carried: list, scanned: list) -> list[Value]:
        """What a loop may carry after any number of passes."""
        for passes in itertools.count():
            results = self.run(body, fixed + carried + scanned)
            new = [self.sets.union(a.ids, b.ids) for a, b in zip(carried, results, strict=False)]
            was_known = any(isinstance(a, Constant) for a in carried)
            if not was_known and all(map(self.are_alike, new, (a.ids for a in carried))):
                break
            carried = list(map(_spread, new, carried))
            if passes == MOST_PASSES:
                ids = self.everything(*fixed, *carried, *scanned)
                return [_spread(ids, a) for a in carried]
        return carried

    def are_alike(self, ids: np.ndarray, subsets: np.ndarray) -> bool:
        same_zeros = np.array_equal(ids == ZERO, subsets == ZERO)
        return same_zeros and np.array_equal(self.sets.sizes(ids), self.sets.sizes(subsets))

    def _scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        body, (first, count) = equation.params["jaxpr"], scan_counts(equation)
        fixed, carried, scanned = inputs[:first], inputs[first:][:count], inputs[first + count :]
        stacks = [aval(v) for v in equation.outvars[count:]]
        if (followed := self.passes(equation, fixed, carried, scanned)) is not None:
            carried, each = followed
            return carried + [stacked([own[k] for own in each], a) for k, a in enumerate(stacks)]
        scanned = [Value(self.sets.mixed(a.ids, [0])[0, ...], a.dtype) for a in scanned]
        carried = self.settled(body, fixed, carried, scanned)
        results = zip(self.run(body, fixed + carried + scanned)[count:], stacks, strict=True)
        return carried + [_spread(a.ids, like) for a, like in results]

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
            results = self.run(body, fixed + carried + [a.at(index) for a in scanned])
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


def _spread(ids: np.ndarray, like: Any) -> Value:
    return Value(np.broadcast_to(ids, getattr(like, "shape", ())), getattr(like, "dtype", None))


def _may_give_indices(equation: JaxprEqn, inputs: list[Value]) -> bool:
    """Whether it is worth having XLA compute it from constants. The zeros of floats seldom are."""
    is_pure = not equation.effects and "callback" not in equation.params
    is_certain = all(a.numbers is not None and not a.is_rounded for a in inputs)
    return is_pure and is_certain and not all(is_inexact(aval(v)) for v in equation.outvars)
