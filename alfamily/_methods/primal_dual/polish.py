"""From an iterate that passes the stopping test to an accurate answer, by active-set steps.

The barrier holds x about √μ away from a constraint that is only just active, or only just not. So
the last steps have no barrier. Each is Newton's step on `min(y, slack) = 0`: a row is an equality
if its multiplier outweighs its slack, and is left out otherwise. The same goes for a bound. There
is no line search. If the steps do not end soon and nearby, the method goes back to its barrier.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives, holding
from ..._problem.arrays import largest, scalar
from ..._problem.problem import Point, Problem
from ..._problem.struct import Struct
from ..interface import Targets
from .equations import Newton, System

MOST_STEPS = 10  # the right set takes one or two, and each correction of the set one more
# The factor on a multiplier, beside its slack. To hold a constraint wrongly costs only the slack,
# but to drop one wrongly costs the multiplier over a curvature that may be small.
LEANING = 30.0
SOFTER = 10.0  # times σ. The multipliers are good, and a dense matrix loses digits to its penalty


class Polish(Struct):
    point: Point
    steps: Array
    last_length: Array
    """Over the accuracy that is wanted. The first step does not count: its set is only a guess."""
    has_failed: Array

    @staticmethod
    def not_begun(point: Point) -> "Polish":
        return Polish(point, jnp.int32(0), scalar(jnp.inf, point.x), jnp.asarray(False))

    @property
    def has_begun(self) -> Array:
        return (self.steps > 0) & ~self.has_failed

    def is_due(self, targets: Targets) -> Array:
        return self.has_begun | (targets.are_met & ~self.has_failed)


class ActiveSet:
    """What is active at a point, and Newton's step on it."""

    def __init__(self, problem: Problem, point: Point, here: Derivatives) -> None:
        self.problem, self.point, self.here = problem, point, here
        self.rows = (LEANING * point.y + here.rows > 0) | ~problem.is_ineq
        self.y = jnp.where(self.rows, point.y, 0)
        self.slope = here.gradient + here.vjp(self.y)
        pushed = point.x - LEANING * self.slope
        self.projected = problem.box.clip(pushed)
        self.is_held = (pushed < problem.box.lower) | (pushed > problem.box.upper)

    def system(self, barrier: System, sigma: Array, delta: Array) -> System:
        """What is left out keeps a trace of its curvature, lest x slide along a face of minima."""
        sigma = SOFTER * sigma
        on_bounds = jnp.where(self.is_held, 1 / sigma, jnp.minimum(barrier.diagonal - delta, sigma))
        return System(
            diagonal=holding(self.problem.box.fixed, on_bounds + delta),
            weights=jnp.where(self.rows, 1 / sigma, jnp.minimum(barrier.weights, sigma)),
            slope=jnp.where(self.is_held, (self.point.x - self.projected) / sigma, self.slope),
            residual=jnp.where(self.rows, self.here.rows, 0),
        )

    def step(self, polish: Polish, newton: Newton, targets: Targets) -> tuple[Polish, Array]:
        """Also whether the point that it starts from is as accurate as it will get."""
        problem, old, change = self.problem, self.point, newton.direction
        x = jnp.where(self.is_held, self.projected, problem.box.clip(old.x + change.x))
        y = problem.admissible(jnp.where(self.rows, old.y + change.y, 0))
        is_near = largest(x - old.x) <= targets.least_product**0.25 * jnp.maximum(1, largest(x))
        is_sound = is_near & newton.definite & self.here.has_finite_hessian()
        # Steps that do not shrink are rounding, or lead to a degenerate minimum.
        length = largest((x - old.x) / targets.accuracy)
        is_accurate = is_sound & ((length <= 1) | (length > polish.last_length / 2))
        length = jnp.where(polish.has_begun, length, jnp.inf)
        # The last step goes back to the barrier, unless this point passes the stopping test.
        is_last = (polish.steps >= MOST_STEPS) | (targets.steps_left <= 1)
        polished = Polish(Point(x, y), polish.steps + 1, length, ~is_sound | is_last)
        return polished, is_accurate | (is_sound & is_last) | (targets.steps_left <= 0)
