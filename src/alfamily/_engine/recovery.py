"""What to do when a run ends: stop, or plan another run.

| the run ended | the next run |
|---|---|
| at its start, where only a derivative is not finite | starts nearby |
| at a saddle point or maximum, of f or of the violation | starts a little way down |
| with a semi-infinite constraint violated between nodes | has nodes at the peaks |
| stalled or stuck, infeasible | seeks only a feasible point |
| with a feasible point found | takes up f again, with a higher penalty |
| at a least violation, for the first time | seeks a feasible point from the user's start |
| running off through infeasible points | goes back, with a higher penalty |
| after many steps | goes on with fresh scaling |
| stalled, feasible | goes on with fresh scaling |
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import by_precision, scalar, scattered, select
from .._problem.problem import Point
from . import nodes
from .job import Job
from .loop import Ending
from .peaks import Peaks
from .status import Status

MOST_RECOVERIES = 9
NUDGE = 1e-2  # of the variables' size
RETREATS = 3
WARY_RECOVERIES = 5
FIRST_PATIENCE = 80
MOST_ESCAPES = 6
ESCAPE_LENGTH = 0.2  # of the variables' size; halved at each further escape
CAUTION = 100.0  # the factor on the first penalty after each run that went astray
# How far from an answer a start is taken to be, where a cold one is at 1.
FEASIBLE, NEAR, WARM = 1e-1, 1e-2, 1e-4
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
    rounds: Array
    recoveries: Array
    escapes: Array
    patience: Array
    """The steps after which the run is started again with a fresh scale."""

    @property
    def is_wary(self) -> Array:
        return ~self.restoring & (self.recoveries < WARY_RECOVERIES)

    @staticmethod
    def first(job: Job, start: Point, warm: bool) -> "Plan":
        x, none = start.x, jnp.int32(0)
        return Plan(
            wanted=jnp.asarray(True),
            start=start,
            distance=scalar(WARM if warm else 1, x),
            caution=scalar(1, x),
            restoring=jnp.asarray(False),
            nodes=job.problem.nodes,
            tol=jnp.maximum(job.tol, FIRST_NODES_TOL) if job.problem.nodes else job.tol,
            origin=x,
            tried_origin=jnp.asarray(False),
            rounds=none,
            recoveries=none,
            escapes=none,
            patience=jnp.int32(FIRST_PATIENCE),
        )


class Findings(NamedTuple):
    """What is known about the point where a run ended, in the user's units."""

    ending: Array
    point: Point
    violation: Array
    scaled_violation: Array
    has_values: Array
    lengths: Array
    converged: Array
    feasible_at_nodes: Array
    is_least_violation: Array
    is_unbounded: Array
    is_gain: Array
    """Whether the last escape from a saddle point, if there was one, led lower."""
    has_way_off: Array
    way_off: Array
    peaks: tuple[Peaks, ...]


def status_of(found: Findings) -> Array:
    statuses = {
        Status.NOT_FINITE: found.ending == Ending.NOT_FINITE,
        Status.CONVERGED: found.converged,
        Status.INFEASIBLE: found.is_least_violation & ~found.has_way_off,
        Status.UNBOUNDED: found.is_unbounded,
        Status.MAX_STEPS: found.ending == Ending.MAX_STEPS,
    }
    status = jnp.int32(Status.STALLED)
    for value, holds in reversed(statuses.items()):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def next_plan(job: Job, plan: Plan, found: Findings) -> Plan:
    x, yes, no = found.point.x, jnp.asarray(True), jnp.asarray(False)
    plan = replace(plan, rounds=plan.rounds + 1)
    afresh = replace(plan, start=Point(x, jnp.zeros_like(found.point.y)), distance=scalar(1, x))
    recover = replace(
        afresh, wanted=plan.recoveries < MOST_RECOVERIES, recoveries=plan.recoveries + 1
    )
    cautious = jnp.minimum(CAUTION * plan.caution, by_precision(x, double=1e10, single=1e4))

    stop = replace(plan, wanted=no)
    down = x + ESCAPE_LENGTH * 0.5 ** plan.escapes.astype(x.dtype) * _with_more_room(
        job, x, found.way_off
    )
    escape = replace(
        plan,
        start=Point(down, found.point.y),
        distance=scalar(NEAR, x),
        escapes=plan.escapes + jnp.where(found.is_gain, 1, 3),
    )
    restore = replace(recover, restoring=yes)
    restore_from_origin = replace(
        restore, start=replace(recover.start, x=plan.origin), tried_origin=yes
    )
    resume = replace(recover, restoring=no, caution=cautious, distance=scalar(FEASIBLE, x))
    rescale = replace(
        recover, start=found.point, distance=scalar(NEAR, x), wanted=plan.recoveries < 2
    )
    retreat = replace(recover, start=plan.start, distance=plan.distance, caution=cautious)
    nearby = x + NUDGE * scattered(x) * found.lengths
    nudge = replace(afresh, start=replace(afresh.start, x=nearby), origin=nearby)
    renew = replace(
        plan,
        start=found.point,
        distance=jnp.clip(found.scaled_violation, WARM, 1),
        caution=jnp.where(found.scaled_violation > NEAR, cautious, plan.caution),
        patience=plan.patience + plan.patience // 2,
    )

    ending = found.ending
    choices = [  # the first that holds is the one taken
        ((ending == Ending.NOT_FINITE) & found.has_values & (plan.rounds == 1), nudge),
        ((ending == Ending.MAX_STEPS) | (ending == Ending.NOT_FINITE) | found.is_unbounded, stop),
        (found.has_way_off & (plan.escapes < MOST_ESCAPES), escape),
        (found.converged, stop),
        (ending == Ending.DUE, renew),
        *_on_new_nodes(job, plan, found),
        (plan.restoring & found.feasible_at_nodes, resume),
        (plan.restoring & ~plan.tried_origin, restore_from_origin),
        (plan.restoring, stop),
        ((ending == Ending.DIVERGED) & (plan.recoveries < RETREATS), retreat),
        (~found.feasible_at_nodes, restore),
        (ending == Ending.DIVERGED, resume),
    ]
    chosen = rescale
    for holds, choice in reversed(choices):
        chosen = select(holds, choice, chosen)
    return chosen


def _on_new_nodes(job: Job, plan: Plan, found: Findings) -> list[tuple[Array, Plan]]:
    """The exchange of nodes, for a problem that has any."""
    if not plan.nodes:
        return []
    new_nodes, y = nodes.exchange(job, plan.nodes, found.point.y, found.peaks)
    diverged = found.ending == Ending.DIVERGED
    distance = jnp.clip(found.violation, job.tol, WARM)
    exchanged = replace(
        plan,
        start=select(diverged, Point(plan.origin, jnp.zeros_like(y)), Point(found.point.x, y)),
        nodes=new_nodes,
        distance=jnp.where(diverged, 1, distance),
        tol=jnp.clip(found.violation / 100, job.tol, plan.tol),
    )
    only_between = found.feasible_at_nodes & (found.violation > job.tol) & ~plan.restoring
    return [((found.ending == Ending.CONVERGED) | only_between, exchanged)]


def _with_more_room(job: Job, x: Array, direction: Array) -> Array:
    """The direction or its opposite, whichever the bounds cut less."""
    box = job.problem.box

    def freedom(direction: Array) -> Array:
        return jnp.sum(jnp.minimum(box.room(x, direction), jnp.abs(direction)))

    return jnp.where(freedom(direction) >= freedom(-direction), direction, -direction)
