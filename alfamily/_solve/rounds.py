"""A solve is a few runs. This file starts each one, and keeps the best of their outcomes."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._methods.interface import Start
from .._problem.arrays import by_precision, largest, scalar, select
from .._problem.counts import Counts
from .._problem.problem import Point, Scale
from . import history, nodes
from .examination import examine
from .job import Job
from .loop import Best, Ending, Frame, Progress, Run, Tally, is_running, turn
from .outcome import Outcome
from .recovery import Plan, next_plan
from .scaling import survey

MOST_ROUNDS = 200


class Attempt(eqx.Module):
    """One start's solve, between runs."""

    plan: Plan
    sizes: Scale
    outcome: Outcome
    tally: Tally


def solve(job: Job, start: Point, warm: bool) -> Attempt:
    # Each loop's test reads two things. If it reads one, XLA takes that for a counter, and spends
    # seconds of compilation on finding out that it is not.
    def goes_on(run: Run) -> Array:
        return is_running(run) & (run.tally.steps <= job.max_steps)

    def one_round(attempt: Attempt) -> Attempt:
        run = lax.while_loop(goes_on, lambda run: turn(job, run), begin(job, attempt))
        return review(job, attempt, run)

    return lax.while_loop(is_pending, one_round, first_attempt(job, start, warm))


def is_pending(attempt: Attempt) -> Array:
    return attempt.plan.wanted & (attempt.plan.rounds < MOST_ROUNDS)


def first_attempt(job: Job, start: Point, warm: bool) -> Attempt:
    x = start.x
    sizes = Scale(jnp.ones_like(x), scalar(1, x), jnp.ones_like(start.y))
    tally = Tally(jnp.int32(0), Counts.of(), history.empty(job.history_length, x))
    return Attempt(
        Plan.first(job, start, warm),
        sizes,
        Outcome.none(job, start, sizes, nodes.no_peaks(job, x)),
        tally,
    )


def begin(job: Job, attempt: Attempt) -> Run:
    plan, x = attempt.plan, attempt.plan.start.x
    problem = replace(job.problem, nodes=plan.nodes)
    # Near an answer at zero everything looks small, so a later run may not shrink the units much.
    least = jnp.where(plan.rounds == 0, 0, jnp.minimum(attempt.sizes.variables, 1) / 64)
    found = survey(problem, job.algebra, plan.start, plan.distance, least)
    scale = select(
        plan.restoring, _for_restoring(found.scale, problem.violations(found.rows)), found.scale
    )
    sizes = select(plan.rounds == 0, found.scale, attempt.sizes)
    frame = Frame(
        scale,
        sizes,
        plan.nodes,
        plan.tol,
        plan.restoring,
        plan.is_wary,
        attempt.tally.steps + plan.patience,
    )

    point = scale.from_user(Point(found.x, plan.start.y))
    slope = found.lagrangian_gradient * scale.objective * scale.variables
    start = Start(point, found.rows * scale.rows, slope, plan.distance, plan.caution)
    unknown = scalar(jnp.inf, x)
    return Run(
        frame=frame,
        state=job.method.init(frame.problem(job), start),
        best=Best(point, unknown, unknown),
        progress=Progress.at_start(x),
        tally=replace(attempt.tally, counts=attempt.tally.counts + Counts.of(2, 2)),
        arrived=jnp.asarray(True),
        ending=jnp.int32(Ending.RUNNING),
    )


def _for_restoring(scale: Scale, violations: Array) -> Scale:
    """Make f negligible, and weigh the rows alike, so that the violation is the user's own."""
    is_worst = jnp.abs(violations) >= largest(violations)
    common = jnp.max(jnp.where(is_worst, scale.rows, 0), initial=0)
    negligible = by_precision(common, double=2.0**-200, single=2.0**-50)
    return Scale(scale.variables, negligible * scale.objective, jnp.full_like(scale.rows, common))


def review(job: Job, attempt: Attempt, run: Run) -> Attempt:
    """Keep the better of the outcomes so far, and plan another run if one may help."""
    outcome, findings = examine(job, run)
    plan = next_plan(job, attempt.plan, outcome, findings, attempt.outcome.fun)
    best = select(attempt.plan.rounds == 0, outcome, attempt.outcome.or_better(outcome, job.tol))
    tally = replace(run.tally, counts=run.tally.counts + Counts.of(1, 1, job.method.second_order))
    return Attempt(plan, run.frame.sizes, best, tally)
