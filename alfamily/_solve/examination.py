"""Examine the point where a run ended. The verdict on it is the one that the user gets."""

from dataclasses import replace

import jax.numpy as jnp

from .._linalg.interface import Derivatives
from .._problem.arrays import all_finite, by_precision, first_code, largest, select
from .._problem.problem import Point
from . import nodes
from .curvature import negative_curvature
from .job import Job
from .outcome import Outcome
from .recovery import Findings
from .run import Ending, Run
from .status import Status
from .stopping import assess, violation_slope


def examine(job: Job, run: Run, here: Derivatives) -> tuple[Outcome, Findings]:
    """`here` is at the run's site, where a restoring run has its violations for multipliers."""
    frame, problem, weighted = run.frame, run.frame.problem(job), run.site
    weighted = select(frame.restoring, weighted, job.method.refine(problem, weighted, here))
    point = Point(weighted.x, jnp.where(frame.restoring, 0, weighted.y))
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
        Status.MAX_SECONDS: run.ending == Ending.MAX_SECONDS,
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
        scaled_violation=largest(problem.violations(here.rows)),
        has_way_off=way_off.found,
        way_off=way_off.direction * frame.scale.variables,
    )
    return outcome, findings
