"""Reach an answer that lies on a kink, by attempts on functions whose kinks are rounded off.

Each kink has a spread: how far its argument moves when the variables move by their own sizes. Its
width is the `level` times that. The level is zero until an attempt ends at a kink. Then it falls at
each restart, until it is the tolerance and the rounding changes the functions by no more than that.

A kink is a valley of the Lagrangian if rounding it off raises that, and otherwise a ridge. The mean
of a ridge's two slopes can press a point against a constraint that its true slope would lead away
from. So a solve that ends on a ridge is tried again with that kink left sharp.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import epsilon, finite_or_zero, largest, scalar, scattered
from ..._problem.box import Box
from ..._problem.problem import Point, Problem
from ..._problem.struct import Struct
from ..termination.kkt_test import ROUNDING, UNIT_FREE

FIRST_LEVEL = 0.1  # wide enough for Newton's steps to see a kink before they cross it
WIDE_FALL, FALL = 0.2, 0.05  # the factor from level to level: above `SETTLED`, and below
SETTLED = 1e-3  # from here down, few kinks come or go
BEYOND_TOL = 1e-3  # how much lower the level may go, to be faithful to the user's functions
ALIKE = 4.0  # the factor within which a new spread does not replace the old
SPREAD_STEP = 1e-2  # of the variables' size


class Observation(NamedTuple):
    """What the kinks are like where an attempt ended. All is in the units of its scaled problem."""

    objective: Array
    rows: Array
    """With `objective`, the values of the user's own functions."""
    gaps: Array
    """For each kink, its width times the Lagrangian's derivative in that width.

    This is to a kink what a multiplier times its slack is to a constraint. It is negative on a
    ridge, and zero if the kink is beyond its width.
    """
    spreads: Array
    is_faithful: Array
    """Whether the rounding changes the Lagrangian no more than a move of about `tol` does."""


class Smoothing(Struct):
    level: Array
    spreads: Array
    """That of a `where` is negative if it takes the smaller of its branches."""
    is_sharp: Array

    @staticmethod
    def none(problem: Problem) -> "Smoothing":
        widths = problem.data[-1]
        return Smoothing(scalar(0, widths), jnp.zeros_like(widths), jnp.zeros(widths.shape, bool))

    @property
    def widths(self) -> Array:
        return jnp.where(self.is_sharp, 0, self.level * self.spreads)

    def is_wide(self, tol: Array) -> Array:
        return self.level > 1.01 * tol

    def narrower(self, tol: Array, is_solved: Array, spreads: Array) -> "Smoothing":
        """A point that passed the stopping test is not thrown far by the first level."""
        first = jnp.where(is_solved, SETTLED, FIRST_LEVEL)
        fall = jnp.where(self.level > SETTLED, WIDE_FALL, FALL)
        lower = jnp.maximum(fall * self.level, jnp.where(self.is_wide(tol), tol, 0))
        # Widths that keep their ratios keep the answers on their straight line.
        ratios = spreads / self.spreads
        spreads = jnp.where((ratios > 1 / ALIKE) & (ratios < ALIKE), self.spreads, spreads)
        return Smoothing(jnp.where(self.level == 0, first, lower), spreads, self.is_sharp)

    def sparing_ridges(self, kkt: Observation) -> "Smoothing":
        return replace(self, is_sharp=self.is_sharp | (kkt.gaps < 0))


def with_widths(problem: Problem, widths: Array) -> Problem:
    return replace(problem, data=[*problem.data[:-1], widths])


def unrounded(problem: Problem) -> Problem:
    return with_widths(problem, jnp.zeros_like(problem.data[-1]))


class Track(NamedTuple):
    """The answer at the last level that was solved; a level of zero if there is none."""

    x: Array
    level: Array

    def predict(self, box: Box, x: Array, level: Array, new_level: Array) -> Array:
        """The answer moves in a straight line once the same kinks stay within their widths.

        Its distance from a bound shrinks no faster than the level, or the steps would jam there.
        """
        is_known = self.level > level
        move = jnp.where(is_known, (x - self.x) * (new_level - level) / (level - self.level), 0)
        most = (1 - jnp.where(is_known, new_level / level, 0)) * box.distance_to_bound(x, move)
        return x + jnp.clip(move, -most, most)


def observe(problem: Problem, point: Point, lengths: Array, tol: Array) -> Observation:
    """Look at a problem that is rounded off, at the point and on both sides of it."""
    functions: Any = problem.functions
    at_kinks, x, y = functions.evaluation(functions.observe_kinks), point.x, point.y
    assert problem.scale is not None
    units = problem.scale.variables

    def at(sample: tuple[Array, Array]) -> tuple[Array, ...]:
        move = SPREAD_STEP * sample[1] * lengths * scattered(x, sample[0])
        moved = problem.box.clip(
            x + jnp.where(problem.box.distance_to_bound(x, move) > abs(move), move, -move)
        )
        return at_kinks(units * moved, problem.data), *problem.values(moved)

    samples = jnp.array([0, 1, 1, 2, 2], jnp.int32), jnp.array([0, 1, -1, 1, -1], x.dtype)
    observed, objectives, rows_seen = jax.lax.map(at, samples)
    gaps = problem.evaluation(_gaps)(point)
    objective, rows = unrounded(problem).values(x)

    # A rounded value that feeds a comparison or an index can change f by far more than its gap.
    error = jnp.abs(objective - objectives[0]) + jnp.sum(jnp.abs(y * (rows - rows_seen[0])))
    lagrangians = objectives + jnp.sum(y[None] * rows_seen, axis=1)
    slope = largest(finite_or_zero(lagrangians[1:] - lagrangians[0])) / SPREAD_STEP
    allowed = UNIT_FREE * tol * slope + ROUNDING * epsilon(x) * jnp.abs(objective)
    is_faithful = jnp.maximum(error, jnp.sum(jnp.abs(gaps))) <= allowed
    return Observation(objective, rows, gaps, _spreads(observed), is_faithful)


def _gaps(problem: Problem, point: Point) -> Array:
    widths = problem.data[-1]
    slopes = jax.grad(lambda own: with_widths(problem, own).lagrangian(point.x, point.y))(widths)
    return finite_or_zero(widths * slopes)


def _spreads(observed: Array) -> Array:
    """From what `Rounding` observed at x, and then on both sides of it.

    A `where` is a kink only if the gap between its branches is in proportion to its switch. If not
    it is a jump, or is smooth as Huber's loss is, and it gets no width.
    """
    (argument, switch), changes = observed[0], finite_or_zero(observed[1:] - observed[:1])
    d_argument, d_switch = changes[:, 0], changes[:, 1]

    def total(terms: Array) -> Array:
        return jnp.sum(jnp.abs(terms), axis=0)

    together = d_argument * d_switch
    alignment = jnp.sum(together, axis=0)
    mismatch = total(argument[None] * d_switch - switch[None] * d_argument)
    is_kink = 2 * jnp.abs(alignment) > total(together)
    is_kink &= 4 * mismatch <= total(argument[None] * d_switch) + total(together)
    spreads = jnp.sign(alignment) * jnp.max(jnp.abs(d_argument), axis=0) / SPREAD_STEP
    return jnp.where(is_kink, spreads, 0)
