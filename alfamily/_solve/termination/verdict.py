"""Examine the point where an attempt ended. The verdict on it is the one that the user gets."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import all_finite, by_precision, first_code, largest, select
from ..._problem.problem import Point
from ..attempt import Attempt, Ending, Settings
from ..context import Context
from ..kinks.verdict import AtKinks, at_kinks
from ..restarts.forks import Fork
from ..restarts.restart import Findings, Restart
from ..semi_infinite import nodes
from ..status import Status
from .answer import curved_lengths
from .descent import find_descent
from .evidence import is_least_violation, is_plateau, owed
from .kkt_test import Assessment, assess
from .outcome import Outcome
from .polish import Polish


def verdict(
    context: Context,
    attempt: Attempt,
    here: Derivatives,
    curved: Derivatives,
    polish: Polish,
    earlier: Outcome,
    restart: Restart,
) -> tuple[Outcome, Findings]:
    """`here` is at `attempt.point`, which has the violations for multipliers when restoring.

    `curved` has any model of the Hessian too.
    """
    settings, problem = attempt.settings, attempt.settings.problem(context)
    weighted = attempt.point
    point = Point(weighted.x, jnp.where(settings.restoring, 0, weighted.y))
    kkt = assess(problem, settings.sizes, point, curved, context.tol, 1, settings.is_rounded)
    kinks = at_kinks(context, attempt, here, weighted, kkt)

    users = settings.scale.to_user(Point(point.x, jnp.where(kkt.has_slope, point.y, 0)))
    peaks = nodes.search(context, users.x)
    box = context.problem.box
    crossing = jnp.max(box.lower - box.upper)  # traced bounds go unchecked
    unseen = jnp.maximum(crossing, nodes.worst(peaks, users.x))
    feasibility, violation = _of_the_sets(context, settings, users.x, kinks)
    feasibility, violation = jnp.maximum(feasibility, unseen), jnp.maximum(violation, unseen)

    fall = jnp.where(earlier.violation <= context.tol, kkt.fun - earlier.fun, 0)
    fall -= owed(problem, users.y, earlier.rows)
    earlier_x = earlier.point.x / settings.scale.variables
    is_optimal = (polish.is_answer | kkt.converged) & ~settings.restoring
    is_optimal &= jnp.logical_not(settings.is_relaxed)
    is_optimal &= ~is_plateau(problem, point, here, kkt, earlier_x, fall)
    is_stuck = settings.restoring & ~kkt.feasible & kkt.finite
    is_stuck &= is_least_violation(problem, point.x, here, context.tol)
    is_optimal, is_stuck = is_optimal & kinks.allows_verdict, is_stuck & kinks.allows_verdict
    # A maximum or a ridge may hide from the derivatives, so the first time the solve moves away.
    is_unseen = ~here.has_finite_hessian()
    if attempt.memory is not None:  # with no step taken, a maximum would look the same to the model
        is_unseen = (restart.distance == 1) & (attempt.counters.steps == 0)
    is_in_doubt = (is_unseen & (restart.escapes == 0)) | jnp.any(kinks.own.gaps < 0)
    descent = find_descent(context, attempt, weighted, here, kkt, kinks, is_optimal | is_stuck)
    descent = descent._replace(
        is_possible=descent.is_possible | ((is_optimal | is_stuck) & is_in_doubt)
    )

    fork = _fork(context, restart, point, users.x, kkt, is_optimal & polish.is_answer)

    is_far = settings.is_beyond(by_precision(point.x, double=1e6, single=1e2), point.x, kkt.fun)
    is_far &= kkt.fun < 0  # x may also run off where f only nears a floor, as a sum of squares can
    is_met = violation <= context.tol
    statuses = {
        Status.NOT_FINITE: attempt.ending == Ending.NOT_FINITE,
        Status.CONVERGED: is_optimal & polish.is_answer & is_met & ~descent.is_certain,
        Status.INFEASIBLE: is_stuck & ~descent.is_possible,
        Status.UNBOUNDED: (attempt.ending == Ending.DIVERGED) & is_met & is_far,
        Status.MAX_STEPS: attempt.ending == Ending.MAX_STEPS,
        Status.MAX_SECONDS: attempt.ending == Ending.MAX_SECONDS,
    }
    outcome = Outcome(
        point=users,
        fun=kinks.own.objective / settings.scale.objective,
        margin=descent.margin / settings.scale.objective,
        rows=kinks.own.rows / settings.scale.rows,
        residuals=replace(kkt.residuals, feasibility=feasibility),
        violation=violation,
        bound_force=kkt.bound_force,
        gradient_is_finite=all_finite(here.gradient),
        status=first_code(statuses, Status.STALLED),
        is_saddle=descent.curves_down | (fork is not None and fork.has_more),
        is_on_kink=kinks.is_on_kink,
        scale=settings.scale,
        nodes=settings.nodes,
        peaks=peaks,
        held=settings.held,
    )
    findings = Findings(
        ending=attempt.ending,
        has_values=all_finite(here.objective, here.rows),
        feasible_at_nodes=kkt.feasible,
        scaled_violation=largest(problem.violations(here.rows)),
        descent=descent,
        kinks=kinks.own,
        fork=fork,
        is_refused=is_optimal & ~polish.is_answer,
        lengths=curved_lengths(context, attempt, curved) * settings.scale.variables,
        are_rows_soft=polish.are_rows_soft,
    )
    return outcome, findings


def _of_the_sets(
    context: Context, settings: Settings, x: Array, kinks: AtKinks
) -> tuple[Array, Array]:
    """The two measures of violation in `kinks`, for the user's sets in place of their rows."""
    problem = context.problem
    if not problem.functions.lifting.has_sets:
        return kinks.feasibility, kinks.violation
    rows = problem.functions.lifting.violations(x, kinks.own.rows / settings.scale.rows)
    own = largest(problem.violations(rows))
    return own, jnp.maximum(kinks.violation, jnp.where(settings.is_relaxed, own, 0))


def _fork(
    context: Context, restart: Restart, point: Point, x: Array, kkt: Assessment, is_optimal: Array
) -> Fork | None:
    """At this point, if it is the lowest so far. `x` is in the user's units."""
    if (pairs := restart.pairs) is None:
        return None
    near = jnp.sqrt(context.tol)  # where a barrier leaves a side that is only just active
    products, allowed = context.problem.functions.lifting.products, kkt.targets.stationarity
    own = Fork(
        x,
        pairs.held,
        *products.open_pairs(pairs.held, point.x, point.y, near, allowed),
        jnp.int32(0),
    )
    return select(is_optimal & (kkt.fun < pairs.fun - kkt.margin), own, pairs.fork)
