"""From where a method ends, Newton's corrections are followed until a point is an answer.

They have no barrier and no line search. Two are usual. Slower ones guess at the active set.
If they lead nowhere they are undone, and the last point before any guess gets one more test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives, WithIdentity
from ..._problem.arrays import is_among, largest, scalar, select
from ..._problem.problem import Point
from ..attempt import Attempt, Ending
from ..context import Context
from ..restarts.restart import Restart
from .answer import Limits, error_of, is_answer
from .correction import Effort, correction
from .evidence import owed, rounding_of_f
from .kkt_test import UNIT_FREE, Assessment

BRISK = 0.3  # of the step before. Towards a constraint that is only just active, a step is half
MOST_STEPS = 30  # a degenerate minimum gains a digit in five or ten
MOST_FRESH_STARTS = 2  # towards an answer of zero, f fades from each
SLOWEST = 0.9  # the rate at a minimum like that of x**11
MOST_SETBACKS = 3  # steps that are longer than the one before, as where the active set changes


class Polish(NamedTuple):
    origin: Point
    """The point to go back to."""
    first_values: tuple[Array, Array]
    """f and the rows where the method ended."""
    are_rows_soft: Array
    """There too."""
    steps: Array
    guesses: Array
    """How many steps have guessed at the active set, with the next."""
    slow_steps: Array
    """Those on a guess that were over half as long as the one before."""
    setbacks: Array
    last_length: Array
    has_failed: Array
    """If so, it is back at the origin."""
    is_over: Array
    is_answer: Array

    @staticmethod
    def not_begun(point: Point) -> "Polish":
        none, no, unknown = jnp.int32(0), jnp.asarray(False), scalar(jnp.inf, point.x)
        return Polish(point, (unknown, point.y), no, none, none, none, none, unknown, no, no, no)


def polished(
    context: Context,
    attempt: Attempt,
    restart: Restart,
    polish: Polish,
    here: Derivatives,
    kkt: Assessment,
) -> tuple[Polish, Point]:
    """Test `attempt.point`, where `here` is. It also gives the next, or at the end the last one."""
    settings, point, is_first = attempt.settings, attempt.point, polish.steps == 0
    problem = settings.problem(context)
    is_blind = not problem.has_curvature and attempt.memory is None
    effort = _effort(context, attempt, polish, kkt, is_blind)
    newton = correction(problem, point, WithIdentity(here) if is_blind else here, effort)
    error = error_of(context, attempt, restart.guess, here, newton)

    is_slow = (error.length > polish.last_length / 2) & (polish.guesses > 1)
    slow_steps = polish.slow_steps + is_slow.astype(jnp.int32)
    is_retry = (restart.refusals > 0) | (
        (restart.attempts > 0) & (attempt.ending == Ending.STALLED)
    )
    limits = Limits(
        is_slow=is_slow | polish.has_failed,
        is_spent=jnp.where(polish.has_failed, is_retry, is_slow & (slow_steps > 1)) | is_blind,
        reach=error.length if is_blind else _reach(polish, error.length),
        is_lost=polish.has_failed & (restart.refusals > 0) & kkt.converged,
    )
    # Only meeting the rows may raise f. If more did, the derivatives are wrong, or led over a hill.
    first_values = select(is_first, (here.objective, here.rows), polish.first_values)
    rise = here.objective - first_values[0] - owed(problem, newton.point.y, first_values[1])
    margin = UNIT_FREE * kkt.margin * settings.scale.objective + rounding_of_f(here, point.x)
    is_sound = kkt.feasible & (rise <= margin)
    passes = is_sound & is_answer(newton, error, limits, context.tol)
    if not problem.has_curvature:
        is_stale = _is_stale(context, attempt, restart, here)
        passes, effort = passes & ~is_stale, effort._replace(is_last=effort.is_last | is_stale)

    is_shorter = error.length < polish.last_length
    setbacks = polish.setbacks + (~is_shorter).astype(jnp.int32)
    has_failed = effort.is_last | ~(
        error.length < jnp.where(newton.is_solved | is_first, jnp.inf, 1)
    )
    has_failed |= (setbacks >= MOST_SETBACKS) | (polish.steps >= MOST_STEPS)
    if point.x.dtype == jnp.float32:
        # Where its rounding hides the curvature, a later correction is often short by chance.
        has_failed |= newton.is_solved & ~newton.is_resolved
    is_origin = is_first | (
        ~effort.is_last & ~effort.guesses & is_shorter & is_sound & newton.has_signs
    )
    will_guess = effort.guesses | (error.length > BRISK * polish.last_length)
    new = Polish(
        origin=select(is_origin, point, polish.origin),
        first_values=first_values,
        are_rows_soft=jnp.where(is_first, newton.are_rows_soft, polish.are_rows_soft),
        steps=polish.steps + 1,
        guesses=polish.guesses + will_guess.astype(jnp.int32),
        slow_steps=slow_steps,
        setbacks=setbacks,
        last_length=error.length,
        has_failed=has_failed,
        is_over=passes | (effort.is_last & (is_first | polish.has_failed)),
        is_answer=passes,
    )
    corrected = Point(problem.box.clip(newton.point.x), newton.point.y)
    last = Point(point.x, jnp.where(passes, newton.multipliers, point.y))
    return new, select(new.is_over, last, select(has_failed, new.origin, corrected))


def _reach(polish: Polish, length: Array) -> Array:
    """The sum of a geometric series. Steps that do not shrink are taken to go on for a while."""
    before = jnp.where(polish.has_failed, length, polish.last_length)
    rate = jnp.where(polish.setbacks > 0, 1, length / before)
    return jnp.where(
        rate < SLOWEST, length / (1 - rate), jnp.maximum(length, before) / (1 - SLOWEST)
    )


def _is_stale(context: Context, attempt: Attempt, restart: Restart, here: Derivatives) -> Array:
    """Whether f has faded since the sizes were chosen, which stand in for an unknown curvature."""
    settings, x = attempt.settings, attempt.point.x
    way = largest((x - restart.start.x / settings.scale.variables) / settings.lengths(x))
    has_faded = largest(here.objective, here.gradient) < context.tol
    return has_faded & (way > jnp.sqrt(context.tol)) & (restart.refusals < MOST_FRESH_STARTS)


def _effort(
    context: Context, attempt: Attempt, polish: Polish, kkt: Assessment, is_blind: bool
) -> Effort:
    """Only a point that could be the user's answer is tested."""
    settings, is_first = attempt.settings, polish.steps == 0
    is_due = ~settings.restoring & jnp.logical_not(settings.is_relaxed) & kkt.finite
    is_at_rest = is_among(attempt.ending, Ending.CONVERGED, Ending.STALLED)
    is_at_rest &= settings.tol <= context.tol
    may_move = is_due & is_at_rest & (context.interrupt == Ending.RUNNING)
    may_move &= ~polish.has_failed
    return Effort(
        steps=polish.steps,
        negligible=context.tol**2 * settings.size_of_f,
        is_wanted=is_due & (is_at_rest | kkt.converged),
        is_quick=may_move & is_first & (not is_blind),
        guesses=may_move & (polish.guesses > 0),
        is_last=~may_move,
    )
