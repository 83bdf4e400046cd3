"""One turn's trials along a Newton direction.

There is no loop here. If every trial fails, the method's next turn goes on with a shorter
step, so that in a batch no start waits for another's backtracking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import all_finite, largest, select
from .equations import Merit, Newton, Variables, best_slack, padded

ARMIJO = 1e-4
TO_BOUNDARY = 0.99  # the least fraction of the way to a bound that a step may go
LONGEST_MOVE = 100.0  # in multiples of the size of x
TRIALS = 3


class Trial(NamedTuple):
    to: Variables
    length: Array
    """The fraction of the Newton step that was taken."""
    merit_change: Array
    infeasibility: Array
    rows: Array
    acceptable: Array


class Search(NamedTuple):
    trial: Trial
    """The first acceptable trial, or else the last."""
    backtracked: Array
    slope: Array


def longest_step(barrier: Array, *pairs: tuple[Array, Array]) -> Array:
    """The largest step up to 1 that leaves each positive quantity a part of its size."""
    fraction = jnp.maximum(TO_BOUNDARY, 1 - jnp.maximum(barrier, 100 * jnp.finfo(barrier.dtype).eps))
    rates = jnp.concatenate([(-change / value).ravel() for value, change in pairs])
    return fraction / jnp.maximum(fraction, jnp.max(rates, initial=0))


def search(merit: Merit, newton: Newton, reach: Array, allowance: Array, limit: Array) -> Search:
    """Try the step, then the step with a second-order correction, then a part of that arc.

    The first trial goes `reach` of the way allowed. The merit function may rise by
    `allowance`, and the infeasibility up to `limit`.
    """
    problem, sub, at = merit.problem, merit.sub, merit.at
    box, direction = problem.box, newton.direction
    slope = merit.slope(direction)

    def longest_primal(change: Variables) -> Array:
        gap_change = jnp.where(box.walls, box.inward * change.x[None], 0)
        return longest_step(sub.barrier, (box.gaps(at.x), gap_change), (at.slack, change.slack))

    def attempt(length: Array, change: Variables) -> Trial:
        x = box.clip(at.x + length * change.x)
        objective, rows = problem.values(x)
        slack = jnp.maximum(at.slack + length * change.slack, best_slack(problem, sub, rows))
        merit_change = merit.change(x, slack, objective, rows)
        infeasibility = largest(rows + padded(problem, slack))
        acceptable = (merit_change <= allowance + ARMIJO * length * slope) & (infeasibility <= limit)
        to = Variables(x, slack, change.y, change.z)
        return Trial(to, length, merit_change, infeasibility, rows, acceptable & all_finite(merit_change))

    def bent(by: Array, correction: Variables) -> Variables:
        return jax.tree.map(lambda d, c: d + by * c, direction, correction)

    size = LONGEST_MOVE * jnp.maximum(1, largest(at.x))
    length = reach * jnp.minimum(longest_primal(direction), size / largest(direction.x))
    straight = attempt(length, direction)

    row_error = straight.rows - merit.here.rows - length * merit.here.push(direction.x)
    correction = newton.correction(row_error / length**2)
    usable = largest(length * correction.x) <= BEND * largest(direction.x)
    correction = jax.tree.map(lambda c: jnp.where(usable, c, 0), correction)
    arc = bent(length, correction)
    corrected = attempt(jnp.minimum(length, longest_primal(arc)), arc)

    length = corrected.length * shortening(corrected, slope)
    shortened = attempt(length, bent(length, correction))

    trial = select(corrected.acceptable, corrected, shortened)
    prefer = straight.acceptable & ~(PREFER & corrected.acceptable & (corrected.merit_change < straight.merit_change))
    trial = select(prefer, straight, trial)
    return Search(trial, ~straight.acceptable & ~corrected.acceptable, slope)


def shortening(failed: Trial, slope: Array) -> Array:
    """The factor on a failed step that minimises the parabola through what is known."""
    linear = failed.length * slope
    vertex = -linear / (2 * (failed.merit_change - linear))
    return jnp.where(vertex > SHORT, jnp.minimum(vertex, 0.5), SHORT)


PREFER = True
BEND = 1.0
SHORT = 0.25
