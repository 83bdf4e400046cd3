"""What to do when an attempt ends: stop, or restart.

| the attempt ended | the next attempt |
|---|---|
| at its start, where only a derivative is not finite | starts nearby |
| with complementary pairs still to decide | has them less relaxed, or on a branch |
| at a kink | has its kinks rounded off, or more narrowly than before |
| where the user's functions fall nearby | starts from the lower point |
| at what may be a saddle point or a ridge, of f or of the violation | starts a little way off |
| with a semi-infinite constraint violated between nodes | has nodes at the peaks |
| stalled or stuck, infeasible | seeks only a feasible point |
| with a feasible point found | takes up f again, with a higher penalty |
| at a least violation, for the first time | seeks a feasible point from the user's start |
| running off | goes back, with a higher penalty or a weaker barrier |
| on a plateau, above its best point | starts from that point, with a higher penalty |
| at a point that met its targets, but is no answer | goes on with fresh sizes, and finer targets |
| after many steps | goes on with fresh scaling |
| stalled, feasible | goes on with fresh scaling |
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import by_precision, scalar, scattered, select
from ..._problem.problem import Point
from ..attempt import Ending
from ..context import Context
from ..semi_infinite import nodes
from ..status import Status
from ..termination.outcome import Outcome
from .kinks import at_a_kink
from .pairs import with_pairs
from .restart import FEASIBLE, NEAR, NUDGE, WARM, Findings, Pairs, Restart

MOST_RECOVERIES = 9  # enough for each kind below, and for a restoration after each
MOST_REFUSALS = 5  # each can shrink the sizes by `tol`. Two are enough if f does not change
TIGHTER = 1e-2  # the factor on the targets after one
ROW_FACTOR = 2.0**8  # on rows that the penalty was too weak for; its square is that on the penalty
RETREATS = 3  # from a diverging attempt to its start, before a feasible point is sought first
MOST_ESCAPES = 6  # bounds the work where every point looks like a saddle
ESCAPE_LENGTH = 0.2  # of the variables' size; halved at each further escape
PENALTY_FACTOR = 100.0  # on the first penalty, after an attempt that diverged: two usual rises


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
        steps_to_rescale=restart.steps_to_rescale + restart.steps_to_rescale // 2,
    )
    resume = replace(
        recover, restoring=no, penalty_factor=higher_penalty, distance=scalar(FEASIBLE, x)
    )
    restore = replace(recover, restoring=yes)
    from_guess = replace(restore, start=replace(recover.start, x=restart.guess), tried_guess=yes)
    from_guess = replace(from_guess, pairs=Pairs.first(context, x, from_guess.distance))
    # Through feasible points it is the barrier that drives x off, and a warm start has a weak one.
    distance = restart.distance * jnp.where(found.feasible_at_nodes, WARM, 1)
    retreat = replace(
        recover, start=restart.start, distance=distance, penalty_factor=higher_penalty
    )
    rescale = replace(recover, start=point, distance=scalar(NEAR, x), wanted=restart.recoveries < 2)
    refine = replace(
        restart,
        wanted=restart.refusals < jnp.where(outcome.fun == earlier_fun, 2, MOST_REFUSALS),
        start=point,
        distance=scalar(NEAR, x),
        refusals=restart.refusals + 1,
        tol=context.tol * TIGHTER,
        longest=found.lengths,
        row_factor=restart.row_factor * jnp.where(found.are_rows_soft, ROW_FACTOR, scalar(1, x)),
    )

    ran_out = (ending == Ending.MAX_STEPS) | (ending == Ending.MAX_SECONDS)
    choices = [  # the first that holds is the one taken
        ((ending == Ending.NOT_FINITE) & found.has_values & (restart.attempts == 1), nudge),
        (ran_out, stop),
        *with_pairs(context, restart, outcome, found),
        *at_a_kink(context, restart, outcome, found),
        (ending == Ending.NOT_FINITE, stop),
        (found.descent.is_possible & (restart.escapes < MOST_ESCAPES), escape),
        ((outcome.status == Status.CONVERGED) | (outcome.status == Status.UNBOUNDED), stop),
        (found.is_refused & (restart.tol <= context.tol), refine),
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
