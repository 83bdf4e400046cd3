"""Examine the point where a run ended. The verdict on it is the one that the user gets."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import all_finite, by_precision, first_code, largest, select, when
from ..._problem.counts import Counts
from ..._problem.problem import Point
from ..attempt import Ending, Run
from ..context import Job
from ..kinks.verdict import at_kinks
from ..restarts.rules import Findings, Plan
from ..semi_infinite import nodes
from ..status import Status
from .descent import find_descent
from .evidence import is_least_violation, is_plateau
from .kkt_test import Assessment, assess
from .outcome import Outcome
from .rounding_limit import is_at_the_floor


def examine(
    job: Job, run: Run, here: Derivatives, earlier: Outcome, plan: Plan
) -> tuple[Outcome, Findings, Counts]:
    """`here` is at the run's site, where a restoring run has its violations for multipliers."""
    frame, problem, weighted = run.frame, run.frame.problem(job), run.site
    here = job.algebra.for_a_verdict(problem, weighted, here)
    weighted = select(frame.restoring, weighted, job.method.refine(problem, weighted, here))
    point = Point(weighted.x, jnp.where(frame.restoring, 0, weighted.y))
    bent = here if run.memory is None else here.with_model(run.memory.model)
    seen = assess(problem, frame.sizes, point, bent, job.tol, is_rounded=frame.is_rounded)
    kinks = at_kinks(job, run, here, weighted, seen)

    users = frame.scale.to_user(Point(point.x, jnp.where(seen.has_slope, point.y, 0)))
    peaks = nodes.search(job, users.x)
    crossing = jnp.max(job.problem.box.lower - job.problem.box.upper)  # traced bounds go unchecked
    unseen = jnp.maximum(crossing, nodes.worst(peaks, users.x))
    violation = jnp.maximum(kinks.violation, unseen)

    fall = jnp.where(earlier.violation <= job.tol, seen.fun - earlier.fun, 0)
    earlier_x = earlier.point.x / frame.scale.variables
    is_optimal = _is_stationary(job, run, point, bent, seen) & ~frame.restoring
    is_optimal &= ~is_plateau(problem, point, here, seen, earlier_x, fall)
    is_stuck = frame.restoring & ~seen.feasible & seen.finite
    is_stuck &= is_least_violation(problem, point.x, here, job.tol)
    is_optimal, is_stuck = is_optimal & kinks.allows_verdict, is_stuck & kinks.allows_verdict
    is_unseen = ~here.has_finite_hessian()
    if run.memory is not None:  # with no step taken, a maximum would look the same to the model
        is_unseen = (plan.distance == 1) & (run.tally.steps == 0)
    is_in_doubt = (is_unseen & (plan.escapes == 0)) | jnp.any(kinks.own.gaps < 0)
    descent = find_descent(job, run, weighted, here, seen, kinks, is_optimal | is_stuck)
    descent = descent._replace(
        is_possible=descent.is_possible | ((is_optimal | is_stuck) & is_in_doubt)
    )

    is_far = frame.is_beyond(by_precision(point.x, double=1e6, single=1e2), point.x, seen.fun)
    is_far &= seen.fun < 0  # x may also run off where f only nears a floor, as a sum of squares can
    statuses = {
        Status.NOT_FINITE: run.ending == Ending.NOT_FINITE,
        Status.CONVERGED: is_optimal & (violation <= job.tol) & ~descent.is_certain,
        Status.INFEASIBLE: is_stuck & ~descent.is_possible,
        Status.UNBOUNDED: (run.ending == Ending.DIVERGED) & (violation <= job.tol) & is_far,
        Status.MAX_STEPS: run.ending == Ending.MAX_STEPS,
        Status.MAX_SECONDS: run.ending == Ending.MAX_SECONDS,
    }
    outcome = Outcome(
        point=users,
        fun=kinks.own.objective / frame.scale.objective,
        margin=descent.margin / frame.scale.objective,
        rows=kinks.own.rows / frame.scale.rows,
        residuals=replace(seen.residuals, feasibility=jnp.maximum(kinks.feasibility, unseen)),
        violation=violation,
        bound_force=seen.bound_force,
        gradient_is_finite=all_finite(here.gradient),
        status=first_code(statuses, Status.STALLED),
        is_saddle=descent.curves_down,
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
        descent=descent,
        kinks=kinks.own,
    )
    return outcome, findings, descent.counts


def _is_stationary(job: Job, run: Run, point: Point, here: Derivatives, seen: Assessment) -> Array:
    """Whether the point passes the stopping test, or is as near to it as the arithmetic allows."""
    frame, problem = run.frame, run.frame.problem(job)
    if not problem.second_order and run.memory is None:
        return seen.converged
    # A model's curvature, or a rounded kink's, may end long before the slope has been used up.
    has_true_curvature = problem.second_order & jnp.logical_not(frame.is_rounded)
    is_close = (run.ending == Ending.STALLED) & seen.finite & seen.feasible & seen.are_rows_met
    is_close &= has_true_curvature | seen.may_be_noise
    return when(
        is_close & ~seen.converged,
        lambda _: is_at_the_floor(problem, point, here, seen, frame.lengths(point.x), job.tol),
        seen.converged,
    )
