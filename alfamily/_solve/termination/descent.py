"""Look for a way down from a stationary point. It is a minimum only if there is none.

The Hessian vouches for a point if it is finite and curves up in every free direction, and the
functions are smooth. Wherever it cannot, the user's own functions are polled along the direction of
least curvature. What a poll may miss, a saddle point or a ridge, the solve leaves by a short move,
to see whether it comes back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import by_precision, scattered, when
from ..._problem.box import Box
from ..._problem.counts import Counts
from ..._problem.problem import Point
from ..attempt import Attempt
from ..context import Context
from ..kinks.verdict import AtKinks
from ..scaling.units import NEARBY_STEP
from .curvature import LeastCurvature, least_curvature
from .evidence import rounding_of_f
from .kkt_test import Assessment
from .poll import Level, poll


class Descent(NamedTuple):
    """In the scaled problem's units."""

    is_possible: Array
    curves_down: Array
    is_certain: Array
    """Whether `move` leads to a lower point. If not, it is only a direction to try."""
    move: Array
    margin: Array
    """The fall in f that the stopping test leaves room for."""
    counts: Counts


def find_descent(
    context: Context,
    attempt: Attempt,
    point: Point,
    here: Derivatives,
    kkt: Assessment,
    kinks: AtKinks,
    wanted: Array,
) -> Descent:
    """Of f, or in a restoring attempt of the violation."""
    settings, problem, x = attempt.settings, attempt.settings.problem(context), point.x
    slope = here.gradient + here.vjp(point.y)
    if problem.has_curvature:
        least = least_curvature(problem, point, here, settings.restoring, wanted)
        probes = jnp.asarray(False)
    else:
        allowed = kkt.targets.stationarity
        probes = wanted & jnp.any(here.gradient_terms(point.y) < allowed)
        least = _without_curvature(context, attempt, point, allowed, probes)

    is_rough = bool(context.kinks or context.rough) | ~here.has_finite_hessian()
    across = jnp.where(least.is_flat | is_rough, least.direction, 0)
    # A point at the limit of the arithmetic still has a slope.
    downhill = jnp.where(kkt.converged | (kkt.bound_force != 0) | problem.box.fixed, 0, -slope)
    rays = jnp.stack([across, -across, downhill])
    rays = jnp.where(wanted & ~settings.restoring, rays, 0)
    terms = here.gradient_terms(point.y) + here.hessian_row_norms()
    is_loose = least.is_flat & (terms < kkt.targets.stationarity)
    level = _level(attempt, point, here, kkt, kinks)
    polled = poll(kinks.problem, point, level, rays, is_loose, settings.lengths(x), context.tol)

    inward = jnp.where(settings.restoring, 0, _off_flat_bounds(problem.box, x, slope, here))
    direction = jnp.where(jnp.any(inward != 0), inward, scattered(x))
    direction = jnp.where(least.curves_down, least.direction, direction)
    return Descent(
        is_possible=polled.has_fallen | least.curves_down | (wanted & jnp.any(inward != 0)),
        curves_down=least.curves_down,
        is_certain=polled.has_fallen,
        move=jnp.where(polled.has_fallen, polled.x - x, direction),
        margin=level.margin,
        counts=Counts.of(values=polled.evaluations) + Counts.of(probes, probes),
    )


def _without_curvature(
    context: Context, attempt: Attempt, point: Point, allowed: Array, wanted: Array
) -> LeastCurvature:
    """Only single variables can be seen to be flat: those that have no slope nearby either."""
    problem = attempt.settings.problem(context)
    x = point.x
    lengths = attempt.settings.lengths(point.x)

    def terms_nearby(_: Array) -> Array:
        moved = problem.box.clip_strictly(x + NEARBY_STEP * lengths * scattered(x))
        return context.differentiate(problem, Point(moved, point.y)).gradient_terms(point.y)

    is_flat = (when(wanted, terms_nearby, allowed) < allowed) & ~problem.box.fixed
    direction = jnp.where(jnp.any(is_flat), jnp.where(is_flat, -x, 0), scattered(x) * lengths)
    return LeastCurvature(direction, jnp.any(is_flat), jnp.asarray(False))


def _off_flat_bounds(box: Box, x: Array, slope: Array, here: Derivatives) -> Array:
    """A projected step can land on a bound where slope and curvature vanish, as -x³'s do at 0."""
    faint = by_precision(x, double=1e-6, single=1e-5)
    inward = jnp.sum(jnp.where(box.gaps(x) <= faint, box.inward, 0), axis=0)
    return jnp.where(jnp.maximum(jnp.abs(slope), here.hessian_row_norms()) <= faint, inward, 0)


def _level(
    attempt: Attempt, point: Point, here: Derivatives, kkt: Assessment, kinks: AtKinks
) -> Level:
    """A trial point may close every gap that is left at a constraint, a bound or a kink."""
    problem, own, scale = kinks.problem, kinks.own, attempt.settings.scale
    force = kkt.bound_force * scale.objective * scale.variables
    at_bounds = force * jnp.where(force != 0, problem.box.distance_to_bound(point.x, -force), 0)
    gaps = sum(jnp.sum(jnp.abs(each)) for each in (point.y * own.rows, at_bounds, own.gaps))
    violation = jnp.sum(jnp.abs(problem.violations(own.rows)))
    # The curvature of a rounded kink is no sign of large terms.
    noise = rounding_of_f(here, jnp.where(attempt.settings.is_rounded, 0, point.x))
    margin = kkt.margin * scale.objective + gaps + noise
    return Level(own.objective, violation, margin, kkt.targets.stationarity)
