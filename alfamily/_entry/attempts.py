"""Solve without rounding any kink off, and again with that only if one is met.

Most `sqrt`s and `maximum`s are no kink at the answer, and should cost nothing. The solver that
rounds kinks takes the same steps as the plain one until it meets one. So it can also go first,
and does where a kink is likely, a result cannot be looked at, or a second attempt would be seen.
"""

from typing import Any

import jax
import numpy as np

from .._backends import effort as compiler
from .._backends.algorithm import Inputs, Solver
from .._backends.batches import Batch
from .._backends.choice import solve_batch, solve_one
from .._backends.clock import Clock
from .._problem.layout import is_traced
from .._problem.problem import Point
from .._results.solution import Solution
from .call import Call, require_unwrapped


def one(call: Call, compile: str, clock: Clock) -> Solution:
    if (plain := _plain(call, clock, may_repeat=call.watcher is None)) is not None:
        found = solve_one(*plain, compile, clock)
        if not _met_kinks(plain[0], found).size:
            return found
    return solve_one(*call.configure(rounds_kinks=True), compile, clock)


def many(call: Call, data: list, compile: str, clock: Clock, mesh: Any, progress: bool) -> Solution:
    """`data` has what varies of the first of the call's, and `None` for what does not."""
    require_unwrapped(call.functions, data)
    call = call._replace(swept=frozenset(k for k, a in enumerate(data) if a is not None))

    def solve(solver: Solver, inputs: Inputs, rows: Any = None) -> Solution:
        batch = _as_batch(inputs, data)
        batch = batch if rows is None else batch.part(rows)
        return solve_batch(solver, batch, compile, clock, mesh, progress)

    if (plain := _plain(call, clock, mesh is None and not is_traced(data))) is None:
        return solve(*call.configure(rounds_kinks=True))
    found = solve(*plain)
    if not (rows := _met_kinks(plain[0], found)).size:
        return found
    solver, inputs = call.configure(rounds_kinks=True)
    if solver.options.algebra.name != plain[0].options.algebra.name:
        return solve(solver, inputs)

    def merged(whole: Any, part: Any) -> Any:
        (whole := np.array(whole))[rows] = part
        return jax.device_put(whole)

    return jax.tree.map(merged, found, solve(solver, inputs, rows))


def _plain(call: Call, clock: Clock, may_repeat: bool) -> tuple[Solver, Inputs] | None:
    """The solver that rounds nothing, if it should go first."""
    if call.functions.parts.kink_count == 0:
        return call.configure(rounds_kinks=False)
    if any("relu" in name for name in call.functions.parts.kink_names):  # never a mere guard
        return None
    given = (call.data, call.limits, call.origin, call.method, call.tol)
    if not may_repeat or clock.limit is not None or not compiler.is_outermost() or is_traced(given):
        return None
    solver, inputs = call.configure(rounds_kinks=False)
    return None if solver.has_met_a_kink else (solver, inputs)


def _met_kinks(solver: Solver, found: Solution) -> np.ndarray:
    if solver.functions.parts.kink_count == 0:  # the result may be traced
        return np.zeros(0)
    rows = np.flatnonzero(np.asarray(found._is_on_kink))
    solver.has_met_a_kink |= rows.size > 0
    return rows


def _as_batch(inputs: Inputs, data: list) -> Batch:
    """The starts vary, and the limits do if they have an axis for it."""
    nothing = jax.tree.map(lambda _: None, inputs)
    own = nothing._replace(
        data=data + [None] * (len(inputs.data) - len(data)),
        limits=inputs.limits if inputs.limits.ndim == 3 else None,
        origin=nothing.origin._replace(point=Point(inputs.origin.point.x, None)),  # pyright: ignore[reportArgumentType]
    )
    return Batch(jax.tree.map(lambda a, own: a if own is None else None, inputs, own), own)
