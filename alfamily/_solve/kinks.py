"""What the kinks mean for a step, and for the verdict on a point."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import largest, when
from .._problem.problem import Point
from .job import Job
from .jumps import MOST_JUMPS, Jumps, is_near_a_kink
from .run import Ending, Run
from .smoothing import Sighting, sight
from .stopping import Assessment, typical_length


def watch(
    job: Job, run: Run, point: Point, here: Derivatives, slope: Array, ending: Array
) -> tuple[Jumps | None, Array]:
    """End a run early that is going to and fro across a kink. `slope` is as in `Jumps`."""
    may_end, jumps = (ending == Ending.RUNNING) & jnp.logical_not(run.frame.is_rounded), None
    if run.jumps is not None:
        jumps = Jumps(point.x, slope, run.jumps.at(run.state.point, here))
        is_met = may_end & (jumps.tally >= MOST_JUMPS)
    elif job.kinks and job.method.has_inner_solver:  # which ends right on any kink that it meets
        is_met = is_near_a_kink(
            run.frame.problem(job), point, here, may_end & (run.tally.steps > 1)
        )
    else:
        return None, ending
    return jumps, jnp.where(is_met, jnp.int32(Ending.JUMPY), ending)


class AtKinks(NamedTuple):
    """The figures are those of the user's own functions, as in `Assessment`."""

    fun: Array
    rows: Array
    feasibility: Array
    violation: Array
    is_on_kink: Array
    allows_verdict: Array
    """Whether the derivatives that the run saw may stand for those of the user's functions."""
    spreads: Array | None = None


def at_kinks(job: Job, run: Run, here: Derivatives, weighted: Point, seen: Assessment) -> AtKinks:
    frame, smoothing, no = run.frame, run.frame.smoothing, jnp.asarray(False)
    rows = here.rows / frame.scale.rows
    found = AtKinks(seen.fun, rows, seen.residuals.feasibility, seen.violation, no, ~no)
    if not job.kinks:
        return found
    is_rounded = jnp.asarray(frame.is_rounded)
    is_due = (run.ending == Ending.CONVERGED) | (run.ending == Ending.STALLED)
    is_due |= (run.ending == Ending.DUE) | (run.ending == Ending.STUCK)
    is_met = is_near_a_kink(frame.problem(job), weighted, here, is_due & ~is_rounded)
    is_met |= run.ending == Ending.JUMPY
    if smoothing is None:
        return found._replace(is_on_kink=is_met, allows_verdict=~is_met)

    x, problem = weighted.x * frame.scale.variables, replace(job.problem, nodes=frame.nodes)
    own = when(
        is_met | is_rounded,
        lambda _: sight(problem, smoothing, x, typical_length(frame.sizes, x)),
        Sighting(seen.fun, rows, no, smoothing.spreads),
    )
    feasibility = largest(problem.violations(own.rows))
    is_no_worse = feasibility <= found.feasibility
    # A rounded value that feeds a comparison or an index can change f by far more than its width.
    is_alike = jnp.abs(own.fun - seen.fun) <= jnp.sqrt(job.tol) * jnp.maximum(
        jnp.abs(own.fun), 1 / frame.sizes.objective
    )
    is_narrow = ~smoothing.is_wide(job.tol) & is_alike
    return AtKinks(
        fun=own.fun,
        rows=own.rows,
        feasibility=feasibility,
        violation=jnp.where(is_no_worse, jnp.minimum(feasibility, seen.violation), feasibility),
        is_on_kink=is_met | own.is_on_kink,
        allows_verdict=~is_met & (~own.is_on_kink | is_narrow),
        spreads=own.spreads,
    )
