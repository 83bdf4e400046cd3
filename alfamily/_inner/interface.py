"""The contract between a multiplier method and the solver of its subproblems."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import epsilon
from .._problem.box import Box
from .._problem.counts import Counts

Merit = Callable[[Array], Array]

MERIT_ROUNDING = 10.0  # units in the last place, of each term of a merit function
POOR, GOOD = 0.25, 0.75  # the textbook ratios of actual to predicted decrease, for a trust region
ARMIJO = 1e-4  # the textbook part of the promised decrease that a step must achieve


class InnerResult(NamedTuple):
    x: Array
    finished: Array
    """False if the solver ran out of steps while it was still making progress."""
    counts: Counts


class InnerSolver(eqx.Module):
    order: ClassVar[int]
    """The highest derivative of the merit function that it takes."""

    @abstractmethod
    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        """Go from x until each entry of the projected gradient is within its `tolerance`.

        The box is finite, and `merit` must not be called outside it.
        """


def is_binding(box: Box, x: Array, gradient: Array) -> Array:
    """The variables that are on a bound and would cross it."""
    return box.distance_to_bound(x, -gradient) <= 0


def is_stationary(box: Box, x: Array, gradient: Array, tolerance: Array) -> Array:
    return jnp.all(is_binding(box, x, gradient) | (jnp.abs(gradient) <= tolerance))


def rounding(value: Array) -> Array:
    """The change in a scaled merit function that cannot be told from none."""
    return MERIT_ROUNDING * epsilon(value) * (1 + jnp.abs(value))
