"""Reach an answer that lies on a kink, by runs on functions whose kinks are rounded off.

Each kink has a spread: how far its argument moves when the variables move by their own sizes. Its
width is the `level` times that. The level is zero until a run ends at a kink. Then it falls from
run to run, until it is the tolerance or no kink is within its width.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import finite_or_zero, scattered
from .._problem.problem import Problem

FIRST_LEVEL = 0.1
WIDE_FALL, FALL = 0.2, 0.05  # the factor from level to level: above `SETTLED`, and below
SETTLED = 1e-3  # from here down, few kinks come or go
BEYOND_TOL = 1e-3  # how much lower the level may go, to meet the user's own constraints
SPREAD_STEP = 1e-2  # of the variables' size


class Smoothing(eqx.Module):
    level: Array
    spreads: Array

    @staticmethod
    def none(problem: Problem) -> "Smoothing":
        return Smoothing(jnp.zeros((), problem.data[-1].dtype), jnp.zeros_like(problem.data[-1]))

    def is_wide(self, tol: Array) -> Array:
        return self.level > 1.01 * tol

    def narrower(self, tol: Array, is_solved: Array, spreads: Array) -> "Smoothing":
        """A point that passed the stopping test is not thrown far by the first level."""
        first = jnp.where(is_solved, SETTLED, FIRST_LEVEL)
        fall = jnp.where(self.level > SETTLED, WIDE_FALL, FALL)
        lower = jnp.maximum(fall * self.level, jnp.where(self.is_wide(tol), tol, 0))
        return Smoothing(jnp.where(self.level == 0, first, lower), spreads)

    def applied(self, problem: Problem) -> Problem:
        return replace(problem, data=[*problem.data[:-1], self.level * self.spreads])


class Track(NamedTuple):
    """The answer at the last level that was solved; a level of zero if there is none."""

    x: Array
    level: Array

    def predict(self, x: Array, level: Array, new_level: Array) -> Array:
        """The answer moves in a straight line once the same kinks stay within their widths."""
        is_known = self.level > level
        return x + jnp.where(is_known, (x - self.x) * (new_level - level) / (level - self.level), 0)


class Sighting(NamedTuple):
    """The user's own functions at a point, in the user's units."""

    fun: Array
    rows: Array
    is_on_kink: Array
    spreads: Array


def sight(problem: Problem, smoothing: Smoothing, x: Array, lengths: Array) -> Sighting:
    """`problem` is in the user's units."""
    functions: Any = problem.functions
    observe = functions.evaluation(functions.parts.observe_kinks)
    data, box = smoothing.applied(problem).data, problem.box

    def towards(seed: Array) -> Array:
        move = SPREAD_STEP * lengths * scattered(x, seed) * (seed > 0)
        return observe(box.clip(x + jnp.where(box.room(x, move) > abs(move), move, -move)), data)

    seen = jax.lax.map(towards, jnp.arange(3, dtype=jnp.int32))
    spreads = jnp.max(finite_or_zero(jnp.abs(seen[1:, 0] - seen[:1, 0])), axis=0) / SPREAD_STEP
    # Widths that keep their ratios keep the answers on their straight line.
    spreads = jnp.where(smoothing.spreads > spreads / 100, smoothing.spreads, spreads)
    own = replace(smoothing, level=0 * smoothing.level).applied(problem)
    return Sighting(*own.values(x), jnp.any(seen[0, 1] > 0), spreads)
