"""The alternating-direction search pattern method (2023), doi:10.3390/math11081863."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._inner.interface import InnerSolver
from .._inner.pattern_search import PatternSearch
from .._problem.arrays import largest
from .._problem.problem import Problem
from .interface import Start
from .multiplier import Iteration, MultiplierMethod, Parameters, as_inner_solver, lagrangian_slope

WANTED_FALL, GROWTH = 0.6, 1.6  # θ₁ and θ₂
HEAD_START = 10.0  # saves five steps of θ₂


class PatternSearchNCP(MultiplierMethod):
    """A multiplier method on a smooth complementarity function, minimised by pattern search.

    The search takes no derivative of the merit function, but that function holds the Lagrangian's
    gradient. Its options are those of `MultiplierMethod`.
    """

    inner: InnerSolver = eqx.field(default=PatternSearch(), converter=as_inner_solver, kw_only=True)
    multiplier: float = eqx.field(default=1.0, kw_only=True)

    @property
    def second_order(self) -> bool:
        return self.inner.order >= 1

    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """`((r + t)² - λ²)/2γ`, with `t = γg` and `r = √(λ² + t²)`.

        The printed term has the sign of t reversed. This one has the slope of equation 21,
        `(1 + t/r)(r + t)`, which is the multiplier rule.
        """
        t = penalty * g
        squared = multiplier**2 + t**2
        r = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)
        # Below zero, r + t is λ²/(r - t), without the cancellation.
        r_plus_t = jnp.where(t < 0, multiplier**2 / jnp.where(t < 0, r - t, 1), r + t)
        return (r_plus_t**2 - multiplier**2) / (2 * penalty)

    def penalty_rule(self, penalty: Array, iteration: Iteration) -> Array:
        """Step 2: a penalty for each equality, and one γ for all the inequalities."""
        slow = iteration.error > WANTED_FALL * iteration.previous_error
        slow = jnp.where(iteration.is_inequality, jnp.any(slow & iteration.is_inequality), slow)
        return jnp.where(slow, GROWTH * penalty, penalty)

    def gradient_weight(self, penalty: Array) -> Array:
        """The paper has 1, with which the multipliers diverge wherever the curvature exceeds 1."""
        return 1 / penalty**2

    def _first_parameters(self, problem: Problem, start: Start) -> Parameters:
        """Close nodes need a high penalty, and θ₂ climbs slowly, so a warm start is higher."""
        first = super()._first_parameters(problem, start)
        if not problem.nodes:
            return first
        return first._replace(penalty=first.penalty * jnp.where(start.distance < 1, HEAD_START, 1))

    def _merit(self, problem: Problem, parameters: Parameters, x: Array) -> Array:
        """Equation 3, whose last term is `w·|∇ₓL|²/2`."""
        if not self._can_minimise_a_gradient(problem):
            return super()._merit(problem, parameters, x)
        slope = lagrangian_slope(problem, x, parameters.multipliers)
        weight = self.gradient_weight(jnp.maximum(largest(parameters.penalty), self.penalty))
        return super()._merit(problem, parameters, x) + weight * jnp.sum(slope**2) / 2
