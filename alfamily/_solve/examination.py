"""Examine the point where a run ended. The verdict on it is the one that the user gets."""

from dataclasses import replace

import jax.numpy as jnp

from .._problem.arrays import all_finite, by_precision, first_code, largest, select
from .._problem.problem import Point
from . import nodes
from .curvature import negative_curvature
from .job import Job
from .loop import Ending, Run
from .outcome import Outcome
from .recovery import Findings
from .status import Status
from .stopping import assess, violation_slope


def examine(job: Job, run: Run) -> tuple[Outcome, Findings]:
    frame, problem = run.frame, run.frame.problem(job)
    point = _point_to_return(job, run)
    # After a restoring run the violations stand in for the multipliers: they give its Hessian.
    violations = problem.violations(problem.values(point.x)[1])
    weighted = Point(point.x, jnp.where(frame.restoring, violations, point.y))
    here = job.differentiate(problem, weighted)
    weighted = select(frame.restoring, weighted, job.method.refine(problem, weighted, here))
    point = Point(point.x, jnp.where(frame.restoring, 0, weighted.y))
    seen = assess(problem, frame.sizes, point, here, job.tol)

    is_optimal = seen.converged & ~frame.restoring
    is_least_violation = frame.restoring & ~seen.feasible & seen.finite
    is_least_violation &= violation_slope(problem, point.x, here) <= jnp.sqrt(job.tol)
    wants_curvature = (is_optimal | is_least_violation) & job.method.second_order
    way_off = negative_curvature(problem, weighted, here, frame.restoring, wants_curvature)

    users = frame.scale.to_user(point)
    peaks = nodes.search(job, users.x)
    crossing = jnp.max(job.problem.box.lower - job.problem.box.upper)  # traced bounds go unchecked
    unseen = jnp.maximum(crossing, nodes.worst(peaks, users.x))
    violation = jnp.maximum(seen.residuals.feasibility, unseen)
    is_far = frame.is_beyond(by_precision(point.x, double=1e6, single=1e2), point.x, seen.fun)
    statuses = {
        Status.NOT_FINITE: run.ending == Ending.NOT_FINITE,
        Status.CONVERGED: is_optimal & (violation <= job.tol),
        Status.INFEASIBLE: is_least_violation & ~way_off.found,
        Status.UNBOUNDED: (run.ending == Ending.DIVERGED) & (violation <= job.tol) & is_far,
        Status.MAX_STEPS: run.ending == Ending.MAX_STEPS,
    }
    outcome = Outcome(
        point=users,
        fun=seen.fun,
        rows=here.rows / frame.scale.rows,
        residuals=replace(seen.residuals, feasibility=violation),
        bound_force=seen.bound_force,
        gradient_is_finite=all_finite(here.gradient),
        status=first_code(statuses, Status.STALLED),
        scale=frame.scale,
        nodes=frame.nodes,
        peaks=peaks,
    )
    findings = Findings(
        ending=run.ending,
        has_values=all_finite(here.objective, here.rows),
        feasible_at_nodes=seen.feasible,
        scaled_violation=largest(violations),
        has_way_off=way_off.found,
        way_off=way_off.direction * frame.scale.variables,
    )
    return outcome, findings


def _point_to_return(job: Job, run: Run) -> Point:
    """The last point if the run came to rest there, and otherwise the best one."""
    last, best, ending = run.state.point, run.best, run.ending
    problem, scale = run.frame.problem(job), run.frame.scale
    objective, rows = problem.values(last.x)
    as_good = largest(problem.violations(rows) / scale.rows) <= best.violation
    as_good &= objective / scale.objective <= best.fun + jnp.sqrt(job.tol) * jnp.abs(best.fun)
    at_rest = (ending == Ending.CONVERGED) | (ending == Ending.STUCK) | (ending == Ending.DUE)
    at_rest |= (ending == Ending.STALLED) & (as_good | run.frame.restoring)
    return select(at_rest, last, best.point)
