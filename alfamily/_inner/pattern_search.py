"""The alternating-direction pattern search: Algorithm 2 of doi:10.3390/math11081863.

It also searches along the net moves of earlier sweeps. On a quadratic those are conjugate, so that
it follows the narrow valleys that a high penalty makes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import epsilon, finite_or_zero, joined, largest, scalar, select
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.loops import while_loop
from .._problem.options import require_count
from .interface import InnerResult, InnerSolver, Merit, rounding

FIRST_SPACING = 0.1  # a tenth of a scaled variable
FARTHEST = 20.0  # the longest move along a line, in spacings
NARROWING = 16.0  # the most by which the spacing on a line falls from one search to the next
FLAT_SWEEPS = 15  # sweeps that gain nothing measurable before it stops
EVALUATIONS_PER_LINE = 3
MOST_PATTERNS = 12  # earlier net moves that a sweep searches along


class Line(NamedTuple):
    """The outcome of a search along one line."""

    x: Array
    value: Array
    spacing: Array
    """The distance between samples for the next search on this line."""
    slope: Array
    """The slope that the samples showed, or zero if a bound blocks the way down."""


def search_line(
    merit: Merit, box: Box, x: Array, value: Array, direction: Array, spacing: Array
) -> Line:
    """Sample the line twice, and try the lowest point of the parabola through the samples."""

    def longest_step(direction: Array) -> Array:
        return jnp.min(
            jnp.where(
                direction != 0, box.distance_to_bound(x, direction) / jnp.abs(direction), jnp.inf
            )
        )

    def value_at(distance: Array) -> Array:
        found = merit(box.clip(x + distance * direction))
        return jnp.where(jnp.isfinite(found), found, jnp.inf)

    ahead, behind = longest_step(direction), longest_step(-direction)
    spacing = jnp.minimum(spacing, jnp.maximum(ahead, behind) / 2)
    a = jnp.where(ahead >= spacing, spacing, -2 * spacing)
    b = jnp.where(behind >= spacing, -spacing, 2 * spacing)
    at_a, at_b = jax.vmap(value_at)(jnp.stack([a, b]))
    curvature = ((at_a - value) / a - (at_b - value) / b) / (a - b)
    slope = (at_a - value) / a - curvature * a
    vertex = jnp.where(
        curvature > 0, -slope / (2 * curvature), -jnp.sign(slope) * FARTHEST * spacing
    )
    vertex = jnp.clip(
        vertex, -jnp.minimum(behind, FARTHEST * spacing), jnp.minimum(ahead, FARTHEST * spacing)
    )
    vertex = jnp.where(jnp.isfinite(vertex), vertex, 0)

    # Near the minimum the vertex is better than its value can show, so it wins any tie.
    at_vertex = value_at(vertex)
    best = jnp.argmin(jnp.stack([at_vertex - rounding(value), value, at_a, at_b]))
    move = jnp.stack([vertex, 0 * a, a, b])[best]
    # Across a narrow valley the samples must be close, or the parabola misses its floor.
    finest = epsilon(x) ** 0.4 / jnp.sqrt(jnp.maximum(1, finite_or_zero(curvature)))
    blocked = jnp.where(slope > 0, behind, ahead) <= 0
    return Line(
        x=box.clip(x + move * direction),
        value=jnp.stack([at_vertex, value, at_a, at_b])[best],
        spacing=jnp.maximum(jnp.maximum(jnp.abs(move), spacing / NARROWING), finest),
        slope=jnp.where(blocked | (spacing == 0), 0, slope),
    )


class _Search(NamedTuple):
    x: Array
    value: Array
    base: Array
    """Where the last sweep ended."""
    patterns: Array
    """The net moves of the latest sweeps, oldest first. Zero where there is none yet."""
    spacings: Array
    """For each coordinate, and then for each pattern."""
    line: Array
    is_level: Array
    """Whether each coordinate of this sweep so far had a slope within the tolerance."""
    last_value: Array
    flat_sweeps: Array
    sweeps: Array
    finished: Array


def next_line(merit: Merit, box: Box, tolerance: Array, now: _Search) -> _Search:
    """A sweep searches each coordinate, then each earlier net move, then its own."""
    n, lines = now.x.size, jnp.arange(now.spacings.size)
    is_own, is_last = lines == now.line, now.line == lines[-1]
    net_move = jnp.where(box.distance_to_bound(now.x, now.x - now.base) > 0, now.x - now.base, 0)
    length = largest(net_move)
    newest = jnp.where(length > 0, net_move / length, 0)
    patterns = jnp.concatenate([now.patterns, newest[None]])
    direction = is_own[:n] + jnp.sum(jnp.where(is_own[n:, None], patterns, 0), axis=0)
    direction = jnp.where(is_own[:n] | (box.gaps(now.x) > 0).all(axis=0), direction, 0)
    spacing = jnp.sum(jnp.where(is_own, now.spacings, 0))
    spacing = jnp.where(is_last, jnp.maximum(length, spacing / 4), spacing)

    is_line = jnp.any(direction != 0)
    line = search_line(merit, box, now.x, now.value, direction, jnp.where(is_line, spacing, 0))
    now = now._replace(
        x=line.x,
        value=line.value,
        spacings=jnp.where(is_own & is_line, line.spacing, now.spacings),
        line=now.line + 1,
        is_level=now.is_level & jnp.all(~is_own[:n] | (jnp.abs(line.slope) <= tolerance)),
    )
    gains = now.value < now.last_value - rounding(now.value)
    flat_sweeps = jnp.where(gains, 0, now.flat_sweeps + 1)
    swept = now._replace(
        base=now.x,
        patterns=patterns[1:],
        spacings=joined(now.spacings[:n], now.spacings[n + 1 :], now.spacings[-1:]),
        line=jnp.int32(0),
        is_level=jnp.asarray(True),
        last_value=now.value,
        flat_sweeps=flat_sweeps,
        sweeps=now.sweeps + 1,
        finished=now.is_level | (flat_sweeps >= FLAT_SWEEPS),
    )
    return select(is_last, swept, now)


class PatternSearch(InnerSolver):
    """Search along each coordinate in turn, then along the net moves. It takes no derivative.

    Args:
        max_evaluations: The most evaluations on one subproblem, beyond its first sweep.
    """

    max_evaluations: int = 30_000
    order = 0

    def __check_init__(self) -> None:
        require_count("max_evaluations", self.max_evaluations)

    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        kept = min(x.size - 1, MOST_PATTERNS)
        lines = x.size + kept + 1
        per_sweep = EVALUATIONS_PER_LINE * lines

        def unfinished(now: _Search) -> Array:
            return ~now.finished & (now.sweeps <= self.max_evaluations // per_sweep)

        none, value = jnp.int32(0), merit(x)
        first = _Search(
            x=x,
            value=value,
            base=x,
            patterns=jnp.zeros((kept, x.size), x.dtype),
            spacings=jnp.full(lines, scalar(FIRST_SPACING, x)),
            line=none,
            is_level=jnp.asarray(True),
            last_value=value,
            flat_sweeps=none,
            sweeps=none,
            finished=jnp.asarray(False),
        )
        last = while_loop(unfinished, partial(next_line, merit, box, tolerance), first)
        return InnerResult(last.x, last.finished, Counts.of(1 + per_sweep * last.sweeps))
