"""What to do when a run ends: stop, or plan another run.

| the run ended | the next run |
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

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import by_precision, scalar, scattered, select
from ..._problem.problem import Point
from ..attempt import Ending
from ..context import Job, Origin
from ..kinks.smoothing import BEYOND_TOL, Sighting, Smoothing, Track
from ..semi_infinite import nodes
from ..status import Status
from ..termination.descent import Descent
from ..termination.outcome import Outcome

MOST_RUNS = 200
MOST_RECOVERIES = 9
NUDGE = 1e-2  # of the variables' size
RETREATS = 3  # from a diverging run to its start, before a feasible point is sought first
WARY_RECOVERIES = 5  # after these a run may go as far as it likes, to show that f is unbounded
FIRST_PATIENCE = 80  # steps
MOST_ESCAPES = 6
ESCAPE_LENGTH = 0.2  # of the variables' size; halved at each further escape
CAUTION = 100.0  # the factor on the first penalty after each run that went astray
# How far from an answer a start is taken to be, where a cold one is at 1.
FEASIBLE, NEAR, WARM = 1e-1, 1e-2, 1e-4
EXACTNESS = 1e-3  # of a wide level; the next start is extrapolated from this answer
FIRST_NODES_TOL = 1e-4  # the first nodes are so coarse that solving on them exactly is wasted


class Plan(eqx.Module):
    """How the next run starts, in the user's units."""

    wanted: Array
    start: Point
    distance: Array
    caution: Array
    restoring: Array
    nodes: tuple[Array, ...]
    tol: Array
    origin: Array
    """The user's start."""
    tried_origin: Array
    runs: Array
    recoveries: Array
    escapes: Array
    patience: Array
    """The steps after which the run is started again with a fresh scale."""
    smoothing: Smoothing | None
    track: Track | None

    @property
    def goes_on(self) -> Array:
        return self.wanted & (self.runs < MOST_RUNS)

    @property
    def is_wary(self) -> Array:
        return ~self.restoring & (self.recoveries < WARY_RECOVERIES)

    @staticmethod
    def first(job: Job, origin: Origin) -> "Plan":
        x, none = origin.point.x, jnp.int32(0)
        return Plan(
            wanted=jnp.asarray(True),
            start=origin.point,
            distance=jnp.where(origin.is_warm, scalar(WARM, x), 1),
            caution=scalar(1, x),
            restoring=jnp.asarray(False),
            nodes=origin.nodes,
            tol=jnp.maximum(job.tol, FIRST_NODES_TOL) if job.problem.nodes else job.tol,
            origin=x,
            tried_origin=jnp.asarray(False),
            runs=none,
            recoveries=none,
            escapes=none,
            patience=jnp.int32(FIRST_PATIENCE),
            smoothing=Smoothing.none(job.problem) if job.rounds_kinks else None,
            track=Track(x, scalar(0, x)) if job.rounds_kinks else None,
        )


class Findings(NamedTuple):
    """What the choice of the next run needs to know, beside the last one's outcome."""

    ending: Array
    has_values: Array
    feasible_at_nodes: Array
    scaled_violation: Array
    descent: Descent
    kinks: Sighting


def next_plan(job: Job, plan: Plan, outcome: Outcome, found: Findings, earlier_fun: Array) -> Plan:
    """`earlier_fun` is the best f of the runs before this one."""
    point, x, ending = outcome.point, outcome.point.x, found.ending
    yes, no = jnp.asarray(True), jnp.asarray(False)
    plan = replace(plan, runs=plan.runs + 1)
    afresh = replace(plan, start=Point(x, jnp.zeros_like(point.y)), distance=scalar(1, x))
    may_recover = plan.recoveries < MOST_RECOVERIES
    recover = replace(afresh, wanted=may_recover, recoveries=plan.recoveries + 1)
    cautious = jnp.minimum(CAUTION * plan.caution, by_precision(x, double=1e10, single=1e4))

    stop = replace(plan, wanted=no)
    nearby = x + NUDGE * scattered(x) * outcome.scale.variables
    nudge = replace(afresh, start=replace(afresh.start, x=nearby), origin=nearby)
    escape = _escape(job, plan, outcome, found, earlier_fun)
    renew = replace(
        plan,
        start=point,
        distance=jnp.clip(found.scaled_violation, WARM, 1),
        caution=jnp.where(found.scaled_violation > NEAR, cautious, plan.caution),
        patience=plan.patience + plan.patience // 2,
    )
    resume = replace(recover, restoring=no, caution=cautious, distance=scalar(FEASIBLE, x))
    restore = replace(recover, restoring=yes)
    from_origin = replace(restore, start=replace(recover.start, x=plan.origin), tried_origin=yes)
    # Through feasible points it is the barrier that drives x off, and a warm start has a weak one.
    distance = plan.distance * jnp.where(found.feasible_at_nodes, WARM, 1)
    retreat = replace(recover, start=plan.start, distance=distance, caution=cautious)
    rescale = replace(recover, start=point, distance=scalar(NEAR, x), wanted=plan.recoveries < 2)

    ran_out = (ending == Ending.MAX_STEPS) | (ending == Ending.MAX_SECONDS)
    choices = [  # the first that holds is the one taken
        ((ending == Ending.NOT_FINITE) & found.has_values & (plan.runs == 1), nudge),
        (ran_out, stop),
        *_at_a_kink(job, plan, outcome, found),
        (ending == Ending.NOT_FINITE, stop),
        (found.descent.is_possible & (plan.escapes < MOST_ESCAPES), escape),
        ((outcome.status == Status.CONVERGED) | (outcome.status == Status.UNBOUNDED), stop),
        (ending == Ending.DUE, renew),
        (ending == Ending.LOST, replace(resume, distance=scalar(WARM, x))),
        *_on_new_nodes(job, plan, outcome, found),
        (plan.restoring & found.feasible_at_nodes, resume),
        (plan.restoring & ~plan.tried_origin, from_origin),
        (plan.restoring, stop),
        ((ending == Ending.DIVERGED) & (plan.recoveries < RETREATS), retreat),
        (~found.feasible_at_nodes, restore),
        (ending == Ending.DIVERGED, resume),
    ]
    chosen = rescale
    for holds, choice in reversed(choices):
        chosen = select(holds, choice, chosen)
    return chosen


def _escape(job: Job, plan: Plan, outcome: Outcome, found: Findings, earlier_fun: Array) -> Plan:
    """It starts on the user's own functions, since the kinks where it goes are other ones."""
    x, is_certain = outcome.point.x, found.descent.is_certain
    move = found.descent.move * outcome.scale.variables
    length = ESCAPE_LENGTH * 0.5 ** plan.escapes.astype(x.dtype)
    move = jnp.where(is_certain, move, length * _with_more_room(job, x, move))
    # An escape counts as three if the last led no lower. After the first, a sure one is free.
    helped = (plan.escapes == 0) | plan.restoring | (outcome.fun < earlier_fun - outcome.margin)
    smoothing = plan.smoothing and plan.smoothing.sparing_ridges(found.kinks)
    return replace(
        plan,
        start=Point(x + move, outcome.point.y),
        distance=jnp.where(is_certain, scalar(WARM, x), NEAR),
        escapes=plan.escapes + jnp.where(helped, jnp.where(is_certain, plan.escapes == 0, 1), 3),
        smoothing=smoothing and replace(smoothing, level=scalar(0, x)),
    )


def _at_a_kink(job: Job, plan: Plan, outcome: Outcome, found: Findings) -> list[tuple[Array, Plan]]:
    if plan.smoothing is None or plan.track is None:
        return [(outcome.is_on_kink, replace(plan, wanted=jnp.asarray(False)))] * bool(job.kinks)
    old, is_solved = plan.smoothing, found.ending == Ending.CONVERGED
    spreads = jnp.where(found.has_values, found.kinks.spreads, old.spreads)
    new, is_first = old.narrower(job.tol, is_solved, spreads), old.level == 0
    new = select(plan.escapes > 0, new.sparing_ridges(found.kinks), new)
    x, y = outcome.point.x, outcome.point.y
    start = jnp.where(is_solved, plan.track.predict(job.problem.box, x, old.level, new.level), x)
    # On a kink at the top, as where two sides tie, a first-order method would stay for ever.
    start += jnp.where(is_first, NUDGE * new.level * scattered(x) * outcome.scale.variables, 0)
    keeps_y = is_first | found.feasible_at_nodes | is_solved
    narrower = replace(
        plan,
        start=Point(job.problem.box.clip_strictly(start), jnp.where(keeps_y, y, 0)),
        distance=jnp.where(is_first | ~keeps_y, NEAR, jnp.clip(new.level / 10, job.tol, NEAR)),
        tol=jnp.maximum(job.tol, new.level * EXACTNESS),
        smoothing=new,
        track=Track(x, jnp.where(is_solved, old.level, 0)),
    )
    return [(_needs_narrowing(job, plan, outcome, found, old, new), narrower)]


def _needs_narrowing(
    job: Job, plan: Plan, outcome: Outcome, found: Findings, old: Smoothing, new: Smoothing
) -> Array:
    ending, is_wide = found.ending, old.is_wide(job.tol)
    is_at_rest = (
        (ending == Ending.CONVERGED) | (ending == Ending.STALLED) | (ending == Ending.STUCK)
    )
    is_violated = (outcome.violation > job.tol) & found.feasible_at_nodes & ~plan.restoring
    is_too_coarse = is_violated | (is_at_rest & ~found.kinks.is_faithful)
    is_too_coarse &= new.level > BEYOND_TOL * job.tol
    is_needed = (is_wide & is_at_rest) | (outcome.is_on_kink & ((old.level == 0) | is_too_coarse))
    is_needed &= (outcome.status == Status.STALLED) & ~found.descent.is_possible
    # A rounded minimum is below the true one, and may have left the domain of a logarithm.
    return is_needed | (is_wide & (ending == Ending.NOT_FINITE))


def _on_new_nodes(
    job: Job, plan: Plan, outcome: Outcome, found: Findings
) -> list[tuple[Array, Plan]]:
    """The exchange of nodes, for a problem that has any."""
    if not plan.nodes:
        return []
    new_nodes, y = nodes.exchange(job, plan.nodes, outcome.point.y, outcome.peaks)
    diverged, violation = found.ending == Ending.DIVERGED, outcome.violation
    exchanged = replace(
        plan,
        start=select(diverged, Point(plan.origin, jnp.zeros_like(y)), Point(outcome.point.x, y)),
        nodes=new_nodes,
        distance=jnp.where(diverged, 1, jnp.clip(violation, job.tol, WARM)),
        tol=jnp.clip(violation / 100, job.tol, plan.tol),
    )
    only_between = found.feasible_at_nodes & (violation > job.tol) & ~plan.restoring
    return [((found.ending == Ending.CONVERGED) | only_between, exchanged)]


def _with_more_room(job: Job, x: Array, direction: Array) -> Array:
    """The direction or its opposite, whichever the bounds cut less."""
    box = job.problem.box

    def freedom(direction: Array) -> Array:
        return jnp.sum(jnp.minimum(box.room(x, direction), jnp.abs(direction)))

    return jnp.where(freedom(direction) >= freedom(-direction), direction, -direction)
