"""Try the user's own functions along a ray from a point, to see whether they fall.

Derivatives say nothing of what lies beyond a kink, or at the edge of a plateau. So the poll walks
outwards for as long as f stays level, and ends where it rises or falls. If a long stride ends a
plateau with a rise, bisection finds the edge: a valley may lie between the plateau and that rise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import finite_or_zero, largest, scalar, scattered, select
from ..._problem.loops import while_loop
from ..._problem.problem import Point, Problem

# Distances along a ray, where at 1 some variable has moved by its own size.
NEAREST = 100.0  # times tol, which is well beyond the width of a rounded kink
STRIDE = 10.0  # the factor from one distance to the next
PLATEAU, FARTHEST = 0.03, 30.0  # the level stretch that is worth bisecting; the end of a ray
BISECTIONS = 14  # a barrier leaves a variable up to 100 sizes out; this finds an edge to 1% of one
OTHER_SIGNS = 12  # a product has the same sign for all of them once in 4,096
PENALTY = 10.0  # times the largest multiplier, so that the penalty on a violation is exact


class Level(NamedTuple):
    """What counts as no change in f."""

    objective: Array
    violation: Array
    """The sum of the violations at the point."""
    margin: Array
    slopes: Array
    """Those that the stopping test allows. A move adds what they could account for."""


class Poll(NamedTuple):
    has_fallen: Array
    x: Array
    """The last point that was tried."""
    evaluations: Array


class _Walk(NamedTuple):
    """Along one ray, f is level up to `low` and has risen at `high`."""

    distance: Array
    low: Array
    high: Array
    bisections: Array


def poll(
    problem: Problem,
    point: Point,
    level: Level,
    rays: Array,
    is_loose: Array,
    lengths: Array,
    tol: Array,
) -> Poll:
    """Each row of `rays` is a direction, or zeros for none. All is in scaled units.

    The first is tried again with other signs on the loose variables, of which derivatives show
    nothing. A product of them falls only for some signs.
    """
    x, penalty = point.x, PENALTY * jnp.maximum(1, largest(point.y))
    sizes = jnp.max(jnp.abs(rays / lengths[None]), axis=1)
    rays, order = finite_or_zero(rays / sizes[:, None]), jnp.arange(len(rays), dtype=jnp.int32)
    are_several_loose = jnp.sum((is_loose & (rays[0] != 0)).astype(jnp.int32), dtype=jnp.int32) > 1
    count = len(rays) + jnp.where(are_several_loose, jnp.int32(OTHER_SIGNS), 0)
    nearest = jnp.minimum(NEAREST * tol, PLATEAU / 3)
    first = _Walk(nearest, scalar(0, x), scalar(jnp.inf, x), jnp.int32(0))

    def ray_from(index: Array | int) -> Array:
        return jnp.min(
            jnp.where(
                (order >= index) & (sizes > 0), order, jnp.maximum(jnp.int32(len(rays)), index)
            )
        )

    def try_one(now: tuple[Poll, Array, _Walk]) -> tuple[Poll, Array, _Walk]:
        found, index, walk = now
        ray = jnp.sum(jnp.where((order == index)[:, None], rays, 0), axis=0)
        signs = jnp.where(is_loose, jnp.sign(scattered(x, index)), 1)
        ray = jnp.where(index < len(rays), ray, signs * rays[0])
        trial = problem.box.clip_strictly(x + walk.distance * ray)
        objective, rows = problem.values(trial)
        change = objective - level.objective + penalty * jnp.sum(jnp.abs(problem.violations(rows)))
        margin = level.margin + jnp.sum(level.slopes * jnp.abs(trial - x))
        walk, goes_on = _onward(walk, is_level=change <= margin + penalty * level.violation)
        return (
            Poll(change < -margin, trial, found.evaluations + 1),
            jnp.where(goes_on, index, ray_from(index + 1)),
            select(goes_on, walk, first),
        )

    start = Poll(jnp.asarray(False), x, jnp.int32(0)), ray_from(0), first
    return while_loop(lambda now: ~now[0].has_fallen & (now[1] < count), try_one, start)[0]


def _onward(walk: _Walk, is_level: Array) -> tuple[_Walk, Array]:
    """The walk after one more trial, and whether it goes on."""
    low = jnp.where(is_level, walk.distance, walk.low)
    high = jnp.where(is_level, walk.high, walk.distance)
    has_risen = high < jnp.inf
    distance = jnp.where(has_risen, (low + high) / 2, STRIDE * low)
    bisections = walk.bisections + has_risen.astype(jnp.int32)
    goes_on = jnp.where(
        has_risen, (low > PLATEAU) & (bisections <= BISECTIONS), distance < FARTHEST
    )
    return _Walk(distance, low, high, bisections), goes_on
