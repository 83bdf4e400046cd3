"""What the kinks mean for a step, and for the verdict on a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import is_among, largest, when
from ..._problem.problem import Point, Problem
from ..attempt import Attempt, Ending
from ..context import Context
from ..termination.kkt_test import Assessment
from .jumps import MOST_JUMPS, Jumps, is_near_a_kink
from .smoothing import Observation, observe, unrounded


def watch(
    context: Context,
    attempt: Attempt,
    here: Derivatives,
    kkt: Assessment,
    slope: Array,
    ending: Array,
) -> tuple[Jumps | None, Array]:
    """End an attempt that is going to and fro across a kink. `slope` is as in `Jumps`.

    Steps that are cut short at a kink need never cross it. So a kink is also blamed if they cannot
    even lower the violation, which would otherwise end the solve.
    """
    is_sharp, point = jnp.logical_not(attempt.settings.is_rounded), attempt.iterate.point
    may_end, jumps = is_sharp & (ending == Ending.RUNNING), None
    if attempt.jumps is not None:
        jumps = Jumps(point.x, slope, attempt.jumps.at(point, here))
        is_met = may_end & (jumps.score >= MOST_JUMPS)
        is_met |= is_sharp & (ending == Ending.STALLED) & attempt.settings.restoring
    elif context.kinks and context.method.has_inner_solver:  # which ends right on a kink
        wanted, allowed = may_end & (attempt.counters.steps > 1), kkt.targets.stationarity
        is_met = is_near_a_kink(context, attempt.settings.problem(context), point, allowed, wanted)
    else:
        return None, ending
    return jumps, jnp.where(is_met, jnp.int32(Ending.KINK), ending)


class AtKinks(NamedTuple):
    """The user's own functions where an attempt ended. The violations are as in `Assessment`."""

    problem: Problem
    """Scaled, with no kink rounded off."""
    own: Observation
    feasibility: Array
    violation: Array
    is_on_kink: Array
    allows_verdict: Array
    """Whether the derivatives that the attempt saw may stand for those of the user's functions."""


def at_kinks(
    context: Context, attempt: Attempt, here: Derivatives, weighted: Point, kkt: Assessment
) -> AtKinks:
    settings, smoothing, no = attempt.settings, attempt.settings.smoothing, jnp.asarray(False)
    problem = settings.problem(context)
    spreads = jnp.zeros(0, weighted.x.dtype) if smoothing is None else smoothing.spreads
    own = Observation(here.objective, here.rows, jnp.zeros_like(spreads), spreads, ~no)
    found = AtKinks(problem, own, kkt.residuals.feasibility, kkt.violation, no, ~no)
    if not context.kinks:
        return found
    is_rounded = jnp.asarray(settings.is_rounded)
    is_due = is_among(
        attempt.ending, Ending.CONVERGED, Ending.STALLED, Ending.RESCALE, Ending.LEAST_VIOLATION
    )
    is_met = is_near_a_kink(
        context, problem, weighted, kkt.targets.stationarity, is_due & ~is_rounded
    )
    is_met |= attempt.ending == Ending.KINK
    if smoothing is None:
        return found._replace(is_on_kink=is_met, allows_verdict=~is_met)

    lengths = settings.lengths(weighted.x)
    own = when(is_met | is_rounded, lambda _: observe(problem, weighted, lengths, context.tol), own)
    feasibility = largest(problem.violations(own.rows / settings.scale.rows))
    is_no_worse, is_within = feasibility <= found.feasibility, jnp.any(own.gaps != 0)
    return AtKinks(
        problem=unrounded(problem),
        own=own,
        feasibility=feasibility,
        violation=jnp.where(is_no_worse, jnp.minimum(feasibility, kkt.violation), feasibility),
        is_on_kink=is_met | is_within,
        allows_verdict=~is_met & own.is_faithful & ~(is_within & smoothing.is_wide(context.tol)),
    )
