"""What to do when an attempt ends: stop, or plan another attempt.

| the attempt ended | the next attempt |
|---|---|
| at its start, where only a derivative is not finite | starts nearby |
| at a kink | has its kinks rounded off, or more narrowly than before |
| where the user's functions fall nearby | starts from the lower point |
| at what may be a saddle point or a ridge, of f or of the violation | starts a little way off |
| with a semi-infinite constraint violated between nodes | has nodes at the peaks |
| stalled or stuck, infeasible | seeks only a feasible point |
| with a feasible point found | takes up f again, with a higher penalty |
| at a least violation, for the first time | seeks a feasible point from the user's start |
| running off | goes back, with a higher penalty or a weaker barrier |
| on a plateau, above its best point | starts from that point, with a higher penalty |
| after many steps | goes on with fresh scaling |
| stalled, feasible | goes on with fresh scaling |
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import by_precision, scalar, scattered, select
from ..._problem.problem import Point
from ..attempt import Ending
from ..context import Context
from ..kinks.smoothing import BEYOND_TOL, Observation, Smoothing, Track
from ..semi_infinite import nodes
from ..status import Status
from ..termination.descent import Descent
from ..termination.outcome import Outcome
from .restart import FEASIBLE, NEAR, WARM, Restart

MOST_RECOVERIES = 9
NUDGE = 1e-2  # of the variables' size
RETREATS = 3  # from a diverging attempt to its start, before a feasible point is sought first
MOST_ESCAPES = 6
ESCAPE_LENGTH = 0.2  # of the variables' size; halved at each further escape
PENALTY_FACTOR = 100.0  # the factor on the first penalty after each attempt that went astray
EXACTNESS = 1e-3  # of a wide level; the next start is extrapolated from this answer


class Findings(NamedTuple):
    """What the choice of the next attempt needs to know, beside the last one's outcome."""

    ending: Array
    has_values: Array
    feasible_at_nodes: Array
    scaled_violation: Array
    descent: Descent
    kinks: Observation


def next_restart(
    context: Context, restart: Restart, outcome: Outcome, found: Findings, earlier_fun: Array
) -> Restart:
    """`earlier_fun` is the best f of the attempts before this one."""
    point, x, ending = outcome.point, outcome.point.x, found.ending
    yes, no = jnp.asarray(True), jnp.asarray(False)
    restart = replace(restart, attempts=restart.attempts + 1)
    afresh = replace(restart, start=Point(x, jnp.zeros_like(point.y)), distance=scalar(1, x))
    may_recover = restart.recoveries < MOST_RECOVERIES
    recover = replace(afresh, wanted=may_recover, recoveries=restart.recoveries + 1)
    higher_penalty = jnp.minimum(
        PENALTY_FACTOR * restart.penalty_factor, by_precision(x, double=1e10, single=1e4)
    )

    stop = replace(restart, wanted=no)
    nearby = x + NUDGE * scattered(x) * outcome.scale.variables
    nudge = replace(afresh, start=replace(afresh.start, x=nearby), guess=nearby)
    escape = _escape(context, restart, outcome, found, earlier_fun)
    renew = replace(
        restart,
        start=point,
        distance=jnp.clip(found.scaled_violation, WARM, 1),
        penalty_factor=jnp.where(
            found.scaled_violation > NEAR, higher_penalty, restart.penalty_factor
        ),
        steps_to_rescale=restart.steps_to_rescale + restart.steps_to_rescale // 2,
    )
    resume = replace(
        recover, restoring=no, penalty_factor=higher_penalty, distance=scalar(FEASIBLE, x)
    )
    restore = replace(recover, restoring=yes)
    from_guess = replace(restore, start=replace(recover.start, x=restart.guess), tried_guess=yes)
    # Through feasible points it is the barrier that drives x off, and a warm start has a weak one.
    distance = restart.distance * jnp.where(found.feasible_at_nodes, WARM, 1)
    retreat = replace(
        recover, start=restart.start, distance=distance, penalty_factor=higher_penalty
    )
    rescale = replace(recover, start=point, distance=scalar(NEAR, x), wanted=restart.recoveries < 2)

    ran_out = (ending == Ending.MAX_STEPS) | (ending == Ending.MAX_SECONDS)
    choices = [  # the first that holds is the one taken
        ((ending == Ending.NOT_FINITE) & found.has_values & (restart.attempts == 1), nudge),
        (ran_out, stop),
        *_at_a_kink(context, restart, outcome, found),
        (ending == Ending.NOT_FINITE, stop),
        (found.descent.is_possible & (restart.escapes < MOST_ESCAPES), escape),
        ((outcome.status == Status.CONVERGED) | (outcome.status == Status.UNBOUNDED), stop),
        (ending == Ending.RESCALE, renew),
        (ending == Ending.PLATEAU, replace(resume, distance=scalar(WARM, x))),
        *_on_new_nodes(context, restart, outcome, found),
        (restart.restoring & found.feasible_at_nodes, resume),
        (restart.restoring & ~restart.tried_guess, from_guess),
        (restart.restoring, stop),
        ((ending == Ending.DIVERGED) & (restart.recoveries < RETREATS), retreat),
        (~found.feasible_at_nodes, restore),
        (ending == Ending.DIVERGED, resume),
    ]
    chosen = rescale
    for holds, choice in reversed(choices):
        chosen = select(holds, choice, chosen)
    return chosen


def _escape(
    context: Context, restart: Restart, outcome: Outcome, found: Findings, earlier_fun: Array
) -> Restart:
    """It starts on the user's own functions, since the kinks where it goes are other ones."""
    x, is_certain = outcome.point.x, found.descent.is_certain
    move = found.descent.move * outcome.scale.variables
    length = ESCAPE_LENGTH * 0.5 ** restart.escapes.astype(x.dtype)
    move = jnp.where(is_certain, move, length * _less_blocked(context, x, move))
    # An escape counts as three if the last led no lower. After the first, a sure one is free.
    helped = (
        (restart.escapes == 0) | restart.restoring | (outcome.fun < earlier_fun - outcome.margin)
    )
    smoothing = restart.smoothing and restart.smoothing.sparing_ridges(found.kinks)
    return replace(
        restart,
        start=Point(x + move, outcome.point.y),
        distance=jnp.where(is_certain, scalar(WARM, x), NEAR),
        escapes=restart.escapes
        + jnp.where(helped, jnp.where(is_certain, restart.escapes == 0, 1), 3),
        smoothing=smoothing and replace(smoothing, level=scalar(0, x)),
    )


def _at_a_kink(
    context: Context, restart: Restart, outcome: Outcome, found: Findings
) -> list[tuple[Array, Restart]]:
    if restart.smoothing is None or restart.track is None:
        return [(outcome.is_on_kink, replace(restart, wanted=jnp.asarray(False)))] * bool(
            context.kinks
        )
    old, is_solved = restart.smoothing, found.ending == Ending.CONVERGED
    spreads = jnp.where(found.has_values, found.kinks.spreads, old.spreads)
    new, is_first = old.narrower(context.tol, is_solved, spreads), old.level == 0
    new = select(restart.escapes > 0, new.sparing_ridges(found.kinks), new)
    x, y = outcome.point.x, outcome.point.y
    start = jnp.where(
        is_solved, restart.track.predict(context.problem.box, x, old.level, new.level), x
    )
    # On a kink at the top, as where two sides tie, a first-order method would stay for ever.
    start += jnp.where(is_first, NUDGE * new.level * scattered(x) * outcome.scale.variables, 0)
    keeps_y = is_first | found.feasible_at_nodes | is_solved
    narrower = replace(
        restart,
        start=Point(context.problem.box.clip_strictly(start), jnp.where(keeps_y, y, 0)),
        distance=jnp.where(is_first | ~keeps_y, NEAR, jnp.clip(new.level / 10, context.tol, NEAR)),
        tol=jnp.maximum(context.tol, new.level * EXACTNESS),
        smoothing=new,
        track=Track(x, jnp.where(is_solved, old.level, 0)),
    )
    return [(_needs_narrowing(context, restart, outcome, found, old, new), narrower)]


def _needs_narrowing(
    context: Context,
    restart: Restart,
    outcome: Outcome,
    found: Findings,
    old: Smoothing,
    new: Smoothing,
) -> Array:
    ending, is_wide = found.ending, old.is_wide(context.tol)
    is_at_rest = (
        (ending == Ending.CONVERGED)
        | (ending == Ending.STALLED)
        | (ending == Ending.LEAST_VIOLATION)
    )
    is_violated = (outcome.violation > context.tol) & found.feasible_at_nodes & ~restart.restoring
    is_too_coarse = is_violated | (is_at_rest & ~found.kinks.is_faithful)
    is_too_coarse &= new.level > BEYOND_TOL * context.tol
    is_needed = (is_wide & is_at_rest) | (outcome.is_on_kink & ((old.level == 0) | is_too_coarse))
    is_needed &= (outcome.status == Status.STALLED) & ~found.descent.is_possible
    # A rounded minimum is below the true one, and may have left the domain of a logarithm.
    return is_needed | (is_wide & (ending == Ending.NOT_FINITE))


def _on_new_nodes(
    context: Context, restart: Restart, outcome: Outcome, found: Findings
) -> list[tuple[Array, Restart]]:
    """The exchange of nodes, for a problem that has any."""
    if not restart.nodes:
        return []
    new_nodes, y = nodes.exchange(context, restart.nodes, outcome.point.y, outcome.peaks)
    diverged, violation = found.ending == Ending.DIVERGED, outcome.violation
    exchanged = replace(
        restart,
        start=select(diverged, Point(restart.guess, jnp.zeros_like(y)), Point(outcome.point.x, y)),
        nodes=new_nodes,
        distance=jnp.where(diverged, 1, jnp.clip(violation, context.tol, WARM)),
        tol=jnp.clip(violation / 100, context.tol, restart.tol),
    )
    only_between = found.feasible_at_nodes & (violation > context.tol) & ~restart.restoring
    return [((found.ending == Ending.CONVERGED) | only_between, exchanged)]


def _less_blocked(context: Context, x: Array, direction: Array) -> Array:
    """The direction or its opposite, whichever the bounds cut less."""
    box = context.problem.box

    def freedom(direction: Array) -> Array:
        return jnp.sum(jnp.minimum(box.distance_to_bound(x, direction), jnp.abs(direction)))

    return jnp.where(freedom(direction) >= freedom(-direction), direction, -direction)
