"""What the kinks mean for a step, and for the verdict on a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import largest, when
from ..._problem.problem import Point, Problem
from ..attempt import Ending, Run
from ..context import Job
from ..termination.kkt_test import Assessment
from .jumps import MOST_JUMPS, Jumps, is_near_a_kink
from .smoothing import Sighting, sight, unrounded


def watch(
    job: Job, run: Run, here: Derivatives, seen: Assessment, slope: Array, ending: Array
) -> tuple[Jumps | None, Array]:
    """End a run early that is going to and fro across a kink. `slope` is as in `Jumps`."""
    may_end, jumps = (ending == Ending.RUNNING) & jnp.logical_not(run.frame.is_rounded), None
    point = run.state.point
    if run.jumps is not None:
        jumps = Jumps(point.x, slope, run.jumps.at(point, here))
        is_met = may_end & (jumps.tally >= MOST_JUMPS)
    elif job.kinks and job.method.has_inner_solver:  # which ends right on any kink that it meets
        wanted, allowed = may_end & (run.tally.steps > 1), seen.targets.stationarity
        is_met = is_near_a_kink(job, run.frame.problem(job), point, allowed, wanted)
    else:
        return None, ending
    return jumps, jnp.where(is_met, jnp.int32(Ending.JUMPY), ending)


class AtKinks(NamedTuple):
    """The user's own functions where a run ended. The violations are as in `Assessment`."""

    problem: Problem
    """Scaled, with no kink rounded off."""
    own: Sighting
    feasibility: Array
    violation: Array
    is_on_kink: Array
    allows_verdict: Array
    """Whether the derivatives that the run saw may stand for those of the user's functions."""


def at_kinks(job: Job, run: Run, here: Derivatives, weighted: Point, seen: Assessment) -> AtKinks:
    frame, smoothing, no = run.frame, run.frame.smoothing, jnp.asarray(False)
    problem = frame.problem(job)
    spreads = jnp.zeros(0, weighted.x.dtype) if smoothing is None else smoothing.spreads
    own = Sighting(here.objective, here.rows, jnp.zeros_like(spreads), spreads, ~no)
    found = AtKinks(problem, own, seen.residuals.feasibility, seen.violation, no, ~no)
    if not job.kinks:
        return found
    is_rounded = jnp.asarray(frame.is_rounded)
    is_due = (run.ending == Ending.CONVERGED) | (run.ending == Ending.STALLED)
    is_due |= (run.ending == Ending.DUE) | (run.ending == Ending.STUCK)
    is_met = is_near_a_kink(job, problem, weighted, seen.targets.stationarity, is_due & ~is_rounded)
    is_met |= run.ending == Ending.JUMPY
    if smoothing is None:
        return found._replace(is_on_kink=is_met, allows_verdict=~is_met)

    lengths = frame.lengths(weighted.x)
    own = when(is_met | is_rounded, lambda _: sight(problem, weighted, lengths, job.tol), own)
    feasibility = largest(problem.violations(own.rows / frame.scale.rows))
    is_no_worse, is_within = feasibility <= found.feasibility, jnp.any(own.gaps != 0)
    return AtKinks(
        problem=unrounded(problem),
        own=own,
        feasibility=feasibility,
        violation=jnp.where(is_no_worse, jnp.minimum(feasibility, seen.violation), feasibility),
        is_on_kink=is_met | is_within,
        allows_verdict=~is_met & own.is_faithful & ~(is_within & smoothing.is_wide(job.tol)),
    )
