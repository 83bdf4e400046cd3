"""A solve as a state machine, which asks for derivatives at a point and is told them.

    solve = begin(job, origin)
    while solve.run.stage != Stage.DONE:
        solve = advance(job, solve, stage, evaluate(job, solve.run, stage))

Each time round is a turn, and the drivers differ only in how they run that loop. A method asks
for the values at its trial points, and for products, through `problem.values`. In a trace each
such call is one marked equation, which the driver answers as it does `evaluate`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._methods.interface import Start
from .._problem.arrays import scalar, select
from .._problem.counts import Counts
from .._problem.problem import Point, Scale
from . import history
from .attempt import Best, Ending, Frame, Progress, Run, Stage, Tally
from .context import Job, Origin
from .kinks.jumps import Jumps
from .quasi_newton import Memory
from .restarts.rules import Plan, next_plan
from .scaling import sizes as scaling
from .scaling.sizes import Survey
from .semi_infinite import nodes
from .step import step
from .termination.outcome import Outcome
from .termination.verdict import examine


class Record(NamedTuple):
    """What a solve keeps beside its run. The steps never touch it."""

    plan: Plan
    survey: Survey
    outcome: Outcome
    """The best of the runs so far."""


class Solve(NamedTuple):
    run: Run
    record: Record


def begin(job: Job, origin: Origin) -> Solve:
    plan, (x, y) = Plan.first(job, origin), (origin.point.x, origin.point.y)
    zero, unscaled = scalar(0, x), Scale.none(origin.point)
    state = jax.eval_shape(
        lambda: job.method.init(job.problem, Start(origin.point, y, x, zero, zero))
    )
    run = Run(
        stage=jnp.int32(Stage.SURVEY),
        site=scaling.first_site(job.problem.box, plan.start, plan.distance),
        frame=_frame(plan, unscaled, jnp.int32(0)),
        state=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), state),
        best=Best(origin.point, zero, zero),
        progress=Progress.at_start(x),
        tally=Tally(jnp.int32(0), Counts.of(), history.empty(job.history_length, x)),
        arrived=jnp.asarray(True),
        ending=jnp.int32(Ending.RUNNING),
        memory=origin.model and Memory.of(origin.model, x),
        jumps=Jumps.none(x) if job.watches_for_jumps else None,
    )
    outcome = Outcome.none(job, run.site, unscaled, nodes.no_peaks(job, x))
    return Solve(run, Record(plan, Survey(x, x, zero, y, y, x), outcome))


def evaluate(job: Job, run: Run, stage: Stage | Array, second_order: bool = True) -> Derivatives:
    """The derivatives that a stage asks for.

    A survey and a probe use no second derivatives, but leaving them out costs a compilation.
    """
    point = select(stage == Stage.STEP, run.state.point, run.site)
    return job.differentiate(run.frame.problem(job), point, second_order)


def advance(job: Job, solve: Solve, stage: Stage, here: Derivatives) -> Solve:
    if stage == Stage.STEP:
        return Solve(step(job, solve.run, here), solve.record)
    tally = replace(solve.run.tally, counts=solve.run.tally.counts + job.cost_of_a_turn)
    act = {Stage.SURVEY: _survey, Stage.PROBE: _probe, Stage.REVIEW: _review}[stage]
    return act(job, replace(solve.run, tally=tally), solve.record, here)


def _survey(job: Job, run: Run, record: Record, here: Derivatives) -> Solve:
    plan, box = record.plan, job.problem.box
    # Near an answer at zero everything looks small, so each run may shrink the units only so much.
    # New nodes start a run at such an answer again and again, so with nodes none may.
    least = jnp.minimum(record.survey.lengths, 1) / (1 if plan.nodes else 64)
    least = jnp.where(plan.runs == 0, 0, least)
    found = scaling.survey(box, run.site, here, plan.distance, least)
    site = Point(scaling.nearby(box, found, plan.distance), run.site.y)
    run = replace(run, stage=jnp.int32(Stage.PROBE), site=site)
    return Solve(run, record._replace(survey=found))


def _probe(job: Job, run: Run, record: Record, there: Derivatives) -> Solve:
    plan, found, _ = record
    own = scaling.chosen_scale(job.problem.box, found, there)
    restoring = scaling.for_restoring(own, job.problem.violations(found.rows))
    scale = select(plan.restoring, restoring, own)
    frame = replace(run.frame, scale=scale, sizes=select(plan.runs == 0, own, run.frame.sizes))

    point = scale.from_user(Point(found.x, plan.start.y))
    slope = found.lagrangian_gradient * scale.objective * scale.variables
    start = Start(point, found.rows * scale.rows, slope, plan.distance, plan.caution)
    unknown = scalar(jnp.inf, point.x)
    run = Run(
        stage=jnp.int32(Stage.STEP),
        site=point,
        frame=frame,
        state=job.method.init(frame.problem(job), start),
        best=Best(point, unknown, unknown),
        progress=Progress.at_start(point.x),
        tally=run.tally,
        arrived=jnp.asarray(True),
        ending=jnp.int32(Ending.RUNNING),
        memory=run.memory
        and Memory.of(run.memory.model.rescaled(scale.variables, scale.objective), point.x),
        jumps=run.jumps and Jumps.none(point.x),
    )
    return Solve(run, record)


def _review(job: Job, run: Run, record: Record, here: Derivatives) -> Solve:
    outcome, findings, counts = examine(job, run, here, record.outcome, record.plan)
    plan = next_plan(job, record.plan, outcome, findings, record.outcome.fun)
    best = select(record.plan.runs == 0, outcome, record.outcome.or_better(outcome, job.tol))
    if not job.rounds_kinks:  # the solve ends at any kink, to be done again with it rounded off
        best = replace(best, is_on_kink=outcome.is_on_kink)
    run = replace(
        run,
        stage=jnp.where(plan.goes_on, jnp.int32(Stage.SURVEY), jnp.int32(Stage.DONE)),
        site=scaling.first_site(job.problem.box, plan.start, plan.distance),
        frame=_frame(plan, run.frame.sizes, run.tally.steps),
        tally=replace(run.tally, counts=run.tally.counts + counts),
        memory=run.memory and _handed_on(run, run.memory, plan),
    )
    return Solve(run, Record(plan, record.survey, best))


def _handed_on(run: Run, memory: Memory, plan: Plan) -> Memory:
    """The model in the user's units, unless it may have misled the run, or would the next."""
    is_sound = (run.ending != Ending.STALLED) & (run.ending != Ending.DIVERGED)
    is_sound &= ~run.frame.restoring & ~(plan.goes_on & plan.restoring)
    model = memory.model.rescaled(1 / run.frame.scale.variables, 1 / run.frame.scale.objective)
    return memory._replace(model=select(is_sound, model, model.blank()))


def _frame(plan: Plan, sizes: Scale, steps: Array) -> Frame:
    """A run starts in the user's units, until it has found its own."""
    scale, last_step = Scale.none(plan.start), steps + plan.patience
    return Frame(
        scale, sizes, plan.nodes, plan.tol, plan.restoring, plan.is_wary, last_step, plan.smoothing
    )
