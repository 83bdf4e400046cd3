"""The `Solver` behind one call of `minimize`, `multistart` or `sweep`.

It wants the first answer soonest. So `compile="auto"` starts on the host, and the code that rounds
kinks off is made only once one is met: most `sqrt`s and `maximum`s are no kink at the answer. Up to
a kink both take the same steps, so rounding goes first wherever a second solve cannot be made.
"""

from typing import Any

import jax
import numpy as np

from .._backends import dispatch
from .._backends.algorithm import Algorithm, Inputs
from .._backends.batches import Batch
from .._backends.clock import Clock
from .._compiler.devices import is_on_an_accelerator
from .._problem.kinks.rules import SELDOM_GUARDS
from .._problem.layout import is_outermost, is_traced
from .._problem.problem import Point
from .._results.assembly import completed
from .._results.solution import Solution
from .arguments import Given, require_unwrapped
from .finish import finished, stalled_rows
from .solver import Solver


class SingleUse(Solver):
    _is_kept = False

    def __init__(self, clock: Clock, *given: Any, **named: Any) -> None:
        """`clock` was started at the user's call, and has no limit yet."""
        self._clock = clock
        super().__init__(*given, **named)

    def _prepare(self) -> None:
        self._clock.limit = self._max_seconds

    def _solve(self, given: Given) -> Solution:
        def run(algorithm: Algorithm, inputs: Inputs, compile: str = "auto") -> Solution:
            return dispatch.run(algorithm, inputs, compile, self._clock)[0]

        def solve(algorithm: Algorithm) -> Solution:
            inputs = self._configuration.inputs(algorithm, given)
            found = run(algorithm, inputs, self._compile)
            if stalled_rows(algorithm, found, inputs.tol).size:
                found = _placed_like(found, finished(algorithm, inputs, found, run))
            return jax.device_put(found) if isinstance(found.status, np.generic) else found

        may_repeat = self._configuration.watcher is None
        if (plain := self._without_rounding(given, may_repeat, frozenset())) is not None:
            found = solve(plain)
            if not _met_kinks(plain, found).size:
                return found
        return solve(self._algorithm_for(given))

    def solve_batch(
        self, starts: Any, limits: Any, args: list, mesh: Any, progress: bool
    ) -> Solution:
        """`starts` has a flat x in each row, and `limits` may have a leading axis too.

        `args` has an entry for each of their first arrays: its rows, or `None` if it is shared.
        """
        own = [None] * self._arguments.args.places.start + args
        require_unwrapped(self._functions, own)
        swept = frozenset(k for k, a in enumerate(own) if a is not None)
        first = self._arguments.first
        guess = first.guess._replace(point=Point(starts, first.guess.point.y))
        given = first._replace(limits=limits, guess=guess)

        def solve(algorithm: Algorithm, rows: Any = None) -> Solution:
            batch = _as_batch(self._configuration.inputs(algorithm, given), own)
            batch = batch if rows is None else batch.part(rows)
            found = dispatch.solve_batch(
                algorithm, batch, self._compile, self._clock, mesh, progress
            )
            if mesh is None and (rows := stalled_rows(algorithm, found, batch.shared.tol)).size:
                return _with_rows(
                    found, rows, finished(algorithm, batch.part(rows), found[rows], run)
                )
            return found

        def run(algorithm: Algorithm, batch: Batch) -> Solution:
            return dispatch.solve_batch(algorithm, batch, "auto", self._clock, None, False)

        def with_rounding() -> Algorithm:
            return self._configuration.algorithm(given, True, swept)[0]

        plain = self._without_rounding(given, mesh is None and not is_traced(own), swept)
        found = solve(plain or with_rounding())
        if plain is not None and (rows := _met_kinks(plain, found)).size:
            rounding = with_rounding()
            if rounding.options.algebra.name == plain.options.algebra.name:
                found = _with_rows(found, rows, solve(rounding, rows))
            else:
                found = solve(rounding)
        return completed(found, self._functions, given.constants)

    def _without_rounding(
        self, given: Given, may_repeat: bool, swept: frozenset[int]
    ) -> Algorithm | None:
        """The algorithm that rounds no kink off, if it should go first."""
        parts, configuration = self._functions.parts, self._configuration
        if parts.kink_count > 0:
            is_likely = not parts.kink_names.isdisjoint(SELDOM_GUARDS)
            is_seen = is_outermost() and not is_traced((given, configuration.numbers))
            if is_likely or not (may_repeat and is_seen) or self._clock.limit is not None:
                return None
        algorithm, _ = configuration.algorithm(given, False, swept)
        return None if algorithm.has_met_a_kink else algorithm


def _met_kinks(algorithm: Algorithm, found: Solution) -> np.ndarray:
    if algorithm.functions.parts.kink_count == 0:  # the result may be traced
        return np.zeros(0)
    rows = np.flatnonzero(np.asarray(found._is_on_kink))
    algorithm.has_met_a_kink |= rows.size > 0
    return rows


def _placed_like(old: Solution, new: Solution) -> Solution:
    return jax.device_put(
        new, jax.tree.map(lambda a: a.sharding if getattr(a, "committed", False) else None, old)
    )


def _with_rows(whole: Solution, rows: np.ndarray, part: Solution) -> Solution:
    if is_on_an_accelerator(whole):
        return _set_rows(whole, rows, part)

    def merged(whole: Any, part: Any) -> Any:
        (whole := np.array(whole))[rows] = part
        return jax.device_put(whole)

    return jax.tree.map(merged, whole, part)


@jax.jit
def _set_rows(whole: Solution, rows: np.ndarray, part: Solution) -> Solution:
    return jax.tree.map(lambda whole, part: whole.at[rows].set(part), whole, part)


def _as_batch(inputs: Inputs, data: list) -> Batch:
    """The starts vary, and the limits do if they have an axis for it."""
    nothing = jax.tree.map(lambda _: None, inputs)
    own = nothing._replace(
        data=data + [None] * (len(inputs.data) - len(data)),
        limits=inputs.limits if inputs.limits.ndim == 3 else None,
        guess=nothing.guess._replace(point=Point(inputs.guess.point.x, None)),  # pyright: ignore[reportArgumentType]
    )
    return Batch.of(inputs, own)
