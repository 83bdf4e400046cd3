"""Zhu, Zhou, Pan and Zhao (2012), doi:10.1155/2012/181629."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import largest
from .._problem.options import named_function, require_positive
from .multiplier import Iteration, MultiplierMethod, Parameters

EXPONENT_LIMIT = 5.0  # beyond it eᵅ goes on as its tangent, so that its square cannot overflow
STALL_GROWTH = 4.0  # ours: the factor by which the error should have fallen


def _exponential(a: Array) -> Array:
    capped = jnp.where(a < EXPONENT_LIMIT, a, EXPONENT_LIMIT)
    return jnp.expm1(capped) + jnp.exp(capped) * (a - capped)


PHI: dict[str, Callable[[Array], Array]] = {
    "linear": lambda a: a,
    "exponential": _exponential,
    "quadratic": lambda a: jnp.where(a > 0, a * a + a, a),  # printed as α^(2+α)
    "cubic": lambda a: a**3 + a,  # printed with -α² below zero, which has a kink
}


class GeneralizedQuadratic(MultiplierMethod):
    """The generalised quadratic augmented Lagrangian, with one penalty that may also fall.

    It also takes the options of `MultiplierMethod`.

    Args:
        phi: `"linear"`, `"exponential"`, `"quadratic"` or `"cubic"` (the paper's φ₁ to φ₄), or a
            JAX function of a scalar that is smooth and strictly increasing, with `phi(0) = 0`.
        multiplier_limit: The paper's M. A larger multiplier sets off its penalty rule.
    """

    phi: str | Callable[[Array], Array] = "quadratic"
    multiplier_limit: float = 1000.0

    def __check_init__(self) -> None:
        named_function("phi", self.phi, PHI)
        require_positive("multiplier_limit", self.multiplier_limit)

    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """Equation 2.1: `(max(0, φ(cg) + λ)² - λ²)/2c`."""
        phi = jax.vmap(named_function("phi", self.phi, PHI))(penalty * g)
        clipped = jnp.where(phi + multiplier > 0, phi, -multiplier)
        return clipped * (multiplier + clipped / 2) / penalty

    def multiplier_rule(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """Equation 2.3, over φ'(0). That is 1 for the paper's four; for others λ must not drift."""
        slope_at_zero = jax.grad(named_function("phi", self.phi, PHI))(jnp.zeros((), g.dtype))
        return super().multiplier_rule(g, multiplier, penalty) / slope_at_zero

    def penalty_rule(self, penalty: Array, iteration: Iteration) -> Array:
        """Equations 2.4 and 2.5, with `ε_k = 1/2^k`."""
        k = iteration.step.astype(penalty.dtype)
        y = iteration.multipliers
        is_ineq = iteration.is_inequality
        violation = largest(jnp.where(is_ineq, jnp.maximum(iteration.values, 0), iteration.values))
        is_on_track = (largest(y) <= self.multiplier_limit) & (violation <= 0.5**k)
        squares = jnp.maximum(
            jnp.sum(jnp.where(is_ineq, y, 0) ** 2), jnp.sum(jnp.where(is_ineq, 0, y) ** 2)
        )
        return jnp.where(is_on_track, penalty, (k + 1) * jnp.maximum(1, squares))

    def _next_parameters(self, parameters: Parameters, iteration: Iteration) -> Parameters:
        """The printed rule grows only linearly, so `extra` holds a factor on it."""
        printed = self.penalty_rule(parameters.penalty / parameters.extra, iteration)
        stalls = largest(iteration.error) > largest(iteration.previous_error) / 4
        factor = jnp.where(
            stalls, jnp.minimum(STALL_GROWTH * parameters.extra, 1e12), parameters.extra
        )
        return Parameters(iteration.multipliers, factor * printed, factor)
