"""A solve is a few runs. This file starts each one, and judges the point where it ended."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._methods.interface import Start
from .._problem.arrays import all_finite, by_precision, largest, scalar, select
from .._problem.counts import Counts
from .._problem.problem import Point, Scale
from . import history, nodes
from .curvature import negative_curvature
from .job import Job
from .loop import Best, Ending, Frame, Progress, Run, Tally, is_running, turn
from .outcome import Outcome
from .recovery import Findings, Plan, next_plan, status_of
from .scaling import survey
from .stopping import Residuals, assess, violation_slope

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
    frame, problem = run.frame, run.frame.problem(job)
    point = _point_to_return(job, run)
    # After a restoring run the violations stand in for the multipliers: they give its Hessian.
    violations = problem.violations(problem.values(point.x)[1])
    weighted = Point(point.x, jnp.where(frame.restoring, violations, point.y))
    here = job.differentiate(problem, weighted)
    weighted = select(frame.restoring, weighted, job.method.refine(problem, weighted, here))
    point = Point(point.x, jnp.where(frame.restoring, 0, weighted.y))
    seen = assess(problem, frame.sizes, point, here, job.tol)

    is_least_violation = frame.restoring & ~seen.feasible & seen.finite
    is_least_violation &= violation_slope(problem, point.x, here) <= jnp.sqrt(job.tol)
    at_rest = (seen.converged & ~frame.restoring) | is_least_violation
    way_off = negative_curvature(
        problem, weighted, here, frame.restoring, at_rest & job.method.second_order
    )

    users = frame.scale.to_user(point)
    peaks = nodes.search(job, users.x)
    crossing = jnp.max(job.problem.box.lower - job.problem.box.upper)  # traced bounds go unchecked
    violation = jnp.maximum(
        seen.residuals.feasibility, jnp.maximum(crossing, nodes.worst(peaks, users.x))
    )
    findings = Findings(
        ending=run.ending,
        point=users,
        violation=violation,
        scaled_violation=largest(problem.violations(here.rows)),
        has_values=all_finite(here.objective, here.rows),
        lengths=frame.scale.variables,
        converged=seen.converged & ~frame.restoring & (violation <= job.tol),
        feasible_at_nodes=seen.feasible,
        is_least_violation=is_least_violation,
        is_unbounded=(run.ending == Ending.DIVERGED)
        & (violation <= job.tol)
        & frame.is_beyond(by_precision(point.x, double=1e6, single=1e2), point.x, seen.fun),
        is_gain=(attempt.plan.escapes == 0)
        | frame.restoring
        | (seen.fun < attempt.outcome.fun - job.tol * (1 + jnp.abs(seen.fun))),
        has_way_off=way_off.found,
        way_off=way_off.direction * frame.scale.variables,
        peaks=peaks,
    )
    outcome = Outcome(
        point=users,
        fun=seen.fun,
        rows=here.rows / frame.scale.rows,
        residuals=Residuals(violation, seen.residuals.stationarity, seen.residuals.complementarity),
        bound_force=seen.bound_force,
        gradient_is_finite=all_finite(here.gradient),
        status=status_of(findings),
        scale=frame.scale,
        nodes=frame.nodes,
        peaks=peaks,
    )
    outcome = select(attempt.plan.rounds == 0, outcome, attempt.outcome.or_better(outcome, job.tol))
    plan = next_plan(job, attempt.plan, findings)
    tally = replace(run.tally, counts=run.tally.counts + Counts.of(1, 1, job.method.second_order))
    return Attempt(plan, frame.sizes, outcome, tally)


def _point_to_return(job: Job, run: Run) -> Point:
    """The last point if the run came to rest there, and otherwise the best one."""
    last, best = run.state.point, run.best
    problem = run.frame.problem(job)
    objective, rows = problem.values(last.x)
    fun = objective / run.frame.scale.objective
    violation = largest(problem.violations(rows) / run.frame.scale.rows)
    as_good = (violation <= best.violation) & (
        fun <= best.fun + jnp.sqrt(job.tol) * jnp.abs(best.fun)
    )
    at_rest = (
        (run.ending == Ending.CONVERGED) | (run.ending == Ending.STUCK) | (run.ending == Ending.DUE)
    )
    at_rest |= (run.ending == Ending.STALLED) & (as_good | run.frame.restoring)
    return select(at_rest, last, best.point)
