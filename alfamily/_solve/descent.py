"""Look for a way down from a stationary point. It is a minimum only if there is none.

The Hessian vouches for a point if it is finite and curves up in every free direction, and the
functions are smooth. Wherever it cannot, the user's own functions are polled along the direction of
least curvature. What a poll may miss, a saddle point or a ridge, the solve leaves by a short move,
to see whether it comes back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import scattered, when
from .._problem.problem import Point
from .curvature import Softest, softest
from .job import Job
from .kinks import AtKinks
from .poll import Level, poll
from .recovery import Plan
from .run import Run
from .scaling import PROBE
from .stopping import Assessment


class Descent(NamedTuple):
    """In the scaled problem's units."""

    is_possible: Array
    is_certain: Array
    """If so, `move` leads to a lower point. If not it is only a direction to try."""
    move: Array
    margin: Array
    """The fall in f that the stopping test leaves room for."""
    evaluations: Array


def find_descent(
    job: Job,
    run: Run,
    plan: Plan,
    point: Point,
    here: Derivatives,
    seen: Assessment,
    kinks: AtKinks,
    wanted: Array,
) -> Descent:
    """Of f, or in a restoring run of the violation."""
    frame, problem, x = run.frame, run.frame.problem(job), point.x
    slope = here.gradient + here.pull(point.y)
    if problem.second_order:
        soft = softest(problem, point, here, frame.restoring, wanted)
    else:
        soft = _without_curvature(job, run, point, slope, seen.targets.stationarity, wanted)

    is_rough = bool(job.kinks or job.rough) | ~here.has_finite_hessian()
    across = jnp.where(soft.is_flat | is_rough, soft.direction, 0)
    # A point at the limit of the arithmetic still has a slope.
    downhill = jnp.where(seen.converged | (seen.bound_force != 0) | problem.box.fixed, 0, -slope)
    rays = jnp.stack([across, -across, downhill])
    rays = jnp.where(wanted & ~frame.restoring, rays, 0)
    level = _level(run, point, seen, kinks)
    polled = poll(kinks.problem, point, level, rays, frame.lengths(x), job.tol)

    if run.memory is None:
        is_unknown = ~here.has_finite_hessian()
    else:  # with no step taken, a maximum would look just the same to the model
        is_unknown = (plan.distance == 1) & (run.tally.steps == 0)
    is_in_doubt = (is_unknown & (plan.escapes == 0)) | jnp.any(kinks.own.gaps < 0)
    direction = jnp.where(soft.curves_down, soft.direction, scattered(x))
    return Descent(
        is_possible=polled.has_fallen | soft.curves_down | (wanted & is_in_doubt),
        is_certain=polled.has_fallen,
        move=jnp.where(polled.has_fallen, polled.x - x, direction),
        margin=level.margin,
        evaluations=polled.evaluations,
    )


def _without_curvature(
    job: Job, run: Run, point: Point, slope: Array, allowed: Array, wanted: Array
) -> Softest:
    """Only single variables can be seen to be flat: those that have no slope nearby either.

    A projected step can also land on a bound where the slope vanishes, as that of -x³ does at 0.
    """
    problem, x, lengths = run.frame.problem(job), point.x, run.frame.lengths(point.x)
    box = problem.box

    def terms_nearby(_: Array) -> Array:
        moved = box.clip_strictly(x + PROBE * lengths * scattered(x))
        there = job.differentiate(problem, Point(moved, point.y))
        return jnp.maximum(jnp.abs(there.gradient), there.column_sizes(point.y))

    inward = jnp.sum(jnp.where(box.gaps(x) <= job.tol, box.inward, 0), axis=0)
    inward = jnp.where(jnp.abs(slope) <= allowed, inward, 0)
    is_flat = ((when(wanted, terms_nearby, allowed) < allowed) | (inward != 0)) & ~box.fixed
    direction = jnp.where(inward != 0, inward, jnp.where(x > 0, -1, 1)) * is_flat
    direction = jnp.where(jnp.any(is_flat), direction, scattered(x))
    return Softest(direction * lengths, jnp.any(is_flat), jnp.asarray(False))


def _level(run: Run, point: Point, seen: Assessment, kinks: AtKinks) -> Level:
    """A trial point may close every gap that is left at a constraint, a bound or a kink."""
    problem, own, scale = kinks.problem, kinks.own, run.frame.scale
    force = seen.bound_force * scale.objective * scale.variables
    at_bounds = force * jnp.where(force != 0, problem.box.room(point.x, -force), 0)
    gaps = sum(jnp.sum(jnp.abs(each)) for each in (point.y * own.rows, at_bounds, own.gaps))
    violation = jnp.sum(jnp.abs(problem.violations(own.rows)))
    margin = seen.margin * scale.objective + gaps
    return Level(own.objective, violation, margin, seen.targets.stationarity)
