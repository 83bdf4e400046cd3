"""Shang, Guo and Jiang (2012), "A New Lagrangian Multiplier Method on Constrained Optimization"."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import largest
from .._problem.problem import Problem
from .multiplier import Iteration, MultiplierMethod, Parameters, lagrangian_slope

WANTED_FALL, GROWTH = 0.25, 4.0  # θ₁ and θ₂, which the paper leaves open


def four_piece(a: Array, b: Array) -> Array:
    """Equation 3 with k = 1: zero exactly where `a >= 0`, `b >= 0` and `ab = 0`."""
    between = jnp.abs(b) < jnp.abs(a)
    inside = jnp.where(between, b, 0)
    ratio = inside * (inside / jnp.where(between, a, 1))
    middle = jnp.where(a > 0, 2 * b - ratio, 2 * a + 2 * b + ratio)
    return jnp.where(between, middle, jnp.where(b >= 0, a, a + 4 * b))


class PiecewiseNCP(MultiplierMethod):
    """A multiplier method on a four-piece complementarity function.

    Its merit function holds the Lagrangian's gradient, so an inner solver takes one derivative
    more of f and g than usual. Its options are those of `MultiplierMethod`.
    """

    multiplier: float = eqx.field(default=1.0, kw_only=True)

    @property
    def second_order(self) -> bool:
        return self.inner.order >= 1

    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """From equation 8: `((ψ(λ, -Cg) - λ/2)² + (λ/2)²)/2C`, less its value at g = 0."""
        psi = four_piece(multiplier, -penalty * g)
        return psi * (psi - multiplier) / (2 * penalty)

    def penalty_rule(self, penalty: Array, iteration: Iteration) -> Array:
        """Step 2: one penalty C for the inequalities, and one D for the equalities."""

        def is_slow(rows: Array) -> Array:
            now, before = (
                largest(jnp.where(rows, e, 0)) for e in (iteration.error, iteration.previous_error)
            )
            return rows & (now > WANTED_FALL * before)

        slow = is_slow(iteration.is_inequality) | is_slow(~iteration.is_inequality)
        # With the constraints content, only the last term of 8 can be holding x from the answer.
        slow |= largest(iteration.error) == 0
        return jnp.where(slow, GROWTH * penalty, penalty)

    def gradient_weight(self, penalty: Array) -> Array:
        """The paper has 1, with which the multipliers diverge wherever the curvature exceeds 1."""
        return 1 / penalty**2

    def _merit(self, problem: Problem, parameters: Parameters, x: Array) -> Array:
        """Equation 8, whose last term is `w·|∇Gᵀ∇ₓL|²/2`."""
        merit, n_ineq = super()._merit(problem, parameters, x), problem.n_ineq
        if n_ineq == 0 or not self._can_minimise_a_gradient(problem):
            return merit
        slope = lagrangian_slope(problem, x, parameters.multipliers)
        _, along_slope = jax.jvp(lambda x: problem.values(x)[1][:n_ineq], (x,), (slope,))
        return merit + self.gradient_weight(parameters.penalty[0]) * jnp.sum(along_slope**2) / 2
