"""The alternating-direction pattern search: Algorithm 2 of doi:10.3390/math11081863."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.arrays import epsilon, scalar
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.options import require_count
from .interface import InnerResult, InnerSolver, Merit, rounding

FIRST_SPACING = 0.1
FARTHEST = 20.0  # the longest move along a line, in spacings
FLAT_SWEEPS = 10  # sweeps that gain nothing measurable before it stops
EVALUATIONS_PER_LINE = 3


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

    def room(direction: Array) -> Array:
        return jnp.min(
            jnp.where(direction != 0, box.room(x, direction) / jnp.abs(direction), jnp.inf)
        )

    def value_at(distance: Array) -> Array:
        found = merit(box.clip(x + distance * direction))
        return jnp.where(jnp.isfinite(found), found, jnp.inf)

    ahead, behind = room(direction), room(-direction)
    spacing = jnp.minimum(spacing, jnp.maximum(ahead, behind) / 2)
    a = jnp.where(ahead >= spacing, spacing, -2 * spacing)
    b = jnp.where(behind >= spacing, -spacing, 2 * spacing)
    at_a, at_b = jax.vmap(value_at)(jnp.stack([a, b]))
    bend = ((at_a - value) / a - (at_b - value) / b) / (a - b)
    slope = (at_a - value) / a - bend * a
    vertex = jnp.where(bend > 0, -slope / (2 * bend), -jnp.sign(slope) * FARTHEST * spacing)
    vertex = jnp.clip(
        vertex, -jnp.minimum(behind, FARTHEST * spacing), jnp.minimum(ahead, FARTHEST * spacing)
    )
    vertex = jnp.where(jnp.isfinite(vertex), vertex, 0)

    # Near the minimum the vertex is better than its value can show, so it wins any tie.
    at_vertex = value_at(vertex)
    best = jnp.argmin(jnp.stack([at_vertex - rounding(value), value, at_a, at_b]))
    move = jnp.stack([vertex, 0 * a, a, b])[best]
    finest = epsilon(x) ** 0.4
    blocked = jnp.where(slope > 0, behind, ahead) <= 0
    return Line(
        x=box.clip(x + move * direction),
        value=jnp.stack([at_vertex, value, at_a, at_b])[best],
        spacing=jnp.maximum(jnp.maximum(jnp.abs(move), spacing / 4), finest),
        slope=jnp.where(blocked | (spacing == 0), 0, slope),
    )


class _Sweep(NamedTuple):
    x: Array
    value: Array
    base: Array
    """Where the last sweep of the coordinates ended."""
    spacings: Array
    flat_sweeps: Array
    sweeps: Array
    finished: Array


class PatternSearch(InnerSolver):
    """Search along each coordinate in turn, then along the net move. It takes no derivative.

    Args:
        max_evaluations: The most evaluations on one subproblem, beyond its first sweep.
    """

    max_evaluations: int = 30_000
    order = 0

    def __check_init__(self) -> None:
        require_count("max_evaluations", self.max_evaluations)

    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        n = x.size
        per_sweep = EVALUATIONS_PER_LINE * (n + 1)

        def sweep(now: _Sweep) -> _Sweep:
            def search(index: Array, carried: tuple) -> tuple:
                x, value, base, spacings, is_level = carried
                is_pattern = index == n
                net_move = jnp.where(box.room(x, x - base) > 0, x - base, 0)
                length = jnp.max(jnp.abs(net_move))
                axis = (jnp.arange(n) == index).astype(x.dtype)
                direction = jnp.where(is_pattern & (length > 0), net_move / length, axis)
                spacing = jnp.where(
                    is_pattern, jnp.maximum(length, spacings[index] / 4), spacings[index]
                )
                line = search_line(
                    merit, box, x, value, direction, jnp.where(jnp.any(direction != 0), spacing, 0)
                )
                is_level &= is_pattern | (jnp.abs(line.slope) <= jnp.sum(tolerance * axis))
                return (
                    line.x,
                    line.value,
                    jnp.where(is_pattern, x, base),
                    spacings.at[index].set(line.spacing),
                    is_level,
                )

            first = (now.x, now.value, now.base, now.spacings, jnp.asarray(True))
            x, value, base, spacings, is_level = lax.fori_loop(0, n + 1, search, first)
            flat_sweeps = jnp.where(value < now.value - rounding(value), 0, now.flat_sweeps + 1)
            return _Sweep(
                x,
                value,
                base,
                spacings,
                flat_sweeps,
                now.sweeps + 1,
                is_level | (flat_sweeps >= FLAT_SWEEPS),
            )

        def unfinished(now: _Sweep) -> Array:
            return ~now.finished & (now.sweeps <= self.max_evaluations // per_sweep)

        none, spacings = jnp.int32(0), jnp.full(n + 1, scalar(FIRST_SPACING, x))
        last = lax.while_loop(
            unfinished, sweep, _Sweep(x, merit(x), x, spacings, none, none, jnp.asarray(False))
        )
        return InnerResult(last.x, last.finished, Counts.of(1 + per_sweep * last.sweeps))
