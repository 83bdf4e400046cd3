"""Examine the point where a run ended. The verdict on it is the one that the user gets."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import all_finite, by_precision, first_code, largest, scattered, select, when
from .._problem.problem import Point
from . import nodes
from .curvature import Descent, negative_curvature, off_flat_bounds
from .evidence import is_least_violation, is_plateau
from .floor import is_at_the_floor
from .job import Job
from .kinks import at_kinks
from .outcome import Outcome
from .recovery import Findings
from .run import Ending, Run
from .status import Status
from .stopping import assess


def examine(
    job: Job, run: Run, here: Derivatives, earlier: Outcome, is_cold: Array
) -> tuple[Outcome, Findings]:
    """`here` is at the run's site, where a restoring run has its violations for multipliers."""
    frame, problem, weighted = run.frame, run.frame.problem(job), run.site
    here = job.algebra.for_a_verdict(problem, weighted, here)
    weighted = select(frame.restoring, weighted, job.method.refine(problem, weighted, here))
    point = Point(weighted.x, jnp.where(frame.restoring, 0, weighted.y))
    bent = here if run.memory is None else here.with_model(run.memory.model)
    seen = assess(problem, frame.sizes, point, bent, job.tol, is_rounded=frame.is_rounded)

    is_optimal = seen.converged
    if problem.second_order or run.memory is not None:
        is_close = (run.ending == Ending.STALLED) & seen.finite & seen.feasible & seen.may_be_noise
        is_optimal = when(
            is_close & ~is_optimal,
            lambda _: is_at_the_floor(problem, frame.sizes, point, bent, seen, job.tol),
            is_optimal,
        )
    fall = jnp.where(earlier.violation <= job.tol, seen.fun - earlier.fun, 0)
    earlier_x, fall = earlier.point.x / frame.scale.variables, fall * frame.scale.objective
    is_optimal &= ~frame.restoring & ~is_plateau(problem, point, here, earlier_x, fall, job.tol)

    is_stuck = frame.restoring & ~seen.feasible & seen.finite
    is_stuck &= is_least_violation(problem, point.x, here, job.tol)
    kinks = at_kinks(job, run, here, weighted, seen)
    is_optimal, is_stuck = is_optimal & kinks.allows_verdict, is_stuck & kinks.allows_verdict
    if problem.second_order:
        way_off = negative_curvature(
            problem, weighted, here, frame.restoring, is_optimal | is_stuck
        )
    elif run.memory is not None:  # with no step taken, a maximum would look just the same
        is_unmoved = is_cold & (run.tally.steps == 0)
        way_off = Descent(is_optimal & is_unmoved, scattered(point.x))
    else:
        way_off = off_flat_bounds(problem, point, here, is_optimal)

    users = frame.scale.to_user(Point(point.x, jnp.where(seen.has_slope, point.y, 0)))
    peaks = nodes.search(job, users.x)
    crossing = jnp.max(job.problem.box.lower - job.problem.box.upper)  # traced bounds go unchecked
    unseen = jnp.maximum(crossing, nodes.worst(peaks, users.x))
    violation = jnp.maximum(kinks.violation, unseen)
    is_far = frame.is_beyond(by_precision(point.x, double=1e6, single=1e2), point.x, seen.fun)
    is_far &= seen.fun < 0  # x may also run off where f only nears a floor, as a sum of squares can
    statuses = {
        Status.NOT_FINITE: run.ending == Ending.NOT_FINITE,
        Status.CONVERGED: is_optimal & (violation <= job.tol),
        Status.INFEASIBLE: is_stuck & ~way_off.found,
        Status.UNBOUNDED: (run.ending == Ending.DIVERGED) & (violation <= job.tol) & is_far,
        Status.MAX_STEPS: run.ending == Ending.MAX_STEPS,
        Status.MAX_SECONDS: run.ending == Ending.MAX_SECONDS,
    }
    outcome = Outcome(
        point=users,
        fun=kinks.fun,
        rows=kinks.rows,
        residuals=replace(seen.residuals, feasibility=jnp.maximum(kinks.feasibility, unseen)),
        violation=violation,
        bound_force=seen.bound_force,
        gradient_is_finite=all_finite(here.gradient),
        status=first_code(statuses, Status.STALLED),
        is_on_kink=kinks.is_on_kink,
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
        spreads=kinks.spreads,
    )
    return outcome, findings
