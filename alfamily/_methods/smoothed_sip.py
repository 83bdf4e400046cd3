"""Liu and Wang (2012), doi:10.1155/2012/145083. A reconstruction: see the manual."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import epsilon, largest
from .._problem.options import named_function, require_positive
from .._problem.problem import Problem
from .interface import Start
from .multiplier import Iteration, MultiplierMethod, Parameters, by_kind

WIDTH_FALL = 4.0  # ours: ε falls as fast as the violation is asked to


def _hyperbolic(u: Array) -> Array:
    """`(u + √(u² + 4))/2`, without the cancellation below zero."""
    larger = (jnp.where(u < 0, -u, u) + jnp.sqrt(u * u + 4)) / 2
    return jnp.where(u < 0, 1 / larger, larger)


SMOOTHINGS: dict[str, Callable[[Array], Array]] = {
    "hyperbolic": _hyperbolic,
    "softplus": jax.nn.softplus,
    "exponential": lambda u: jnp.where(u < 0, jnp.exp(jnp.where(u < 0, u, 0)), u + 1),
}


class SmoothedSIP(MultiplierMethod):
    """All the inequalities as the one smoothed equality `c(x) = ∫ ε·φ(g(x, t)/ε) dt = 0`.

    The integral is a sum over the nodes of the semi-infinite constraints, and over any ordinary
    inequalities. It also takes the options of `MultiplierMethod`.

    Args:
        smoothing: φ, a smooth form of `max(u, 0)`: `"hyperbolic"`, `"softplus"`, `"exponential"`,
            or a JAX function of a scalar.
        width: The first ε.
    """

    smoothing: str | Callable[[Array], Array] = "hyperbolic"
    width: float = 0.1

    def __check_init__(self) -> None:
        named_function("smoothing", self.smoothing, SMOOTHINGS)
        require_positive("width", self.width)

    def smoothed_violation(self, g: Array, width: Array) -> Array:
        phi = jax.vmap(named_function("smoothing", self.smoothing, SMOOTHINGS))
        return width * jnp.sum(phi(g / width))

    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """`λc + ρc²/2`, where `g` is the one constraint c."""
        return self.equality_term(g, multiplier, penalty)

    def penalty_rule(self, penalty: Array, iteration: Iteration) -> Array:
        """Ten times higher unless the violation fell to a quarter."""
        violated = ~iteration.is_inequality | (iteration.values > 0)
        slow = (
            largest(jnp.where(violated, iteration.error, 0)) > largest(iteration.previous_error) / 4
        )
        return jnp.where(slow, 10 * penalty, penalty)

    def _terms(self, problem: Problem, parameters: Parameters, rows: Array) -> Array:
        # Every inequality row holds a copy of the one λ and the one ρ. ε is in `extra`.
        (g, multiplier, penalty), eq = by_kind(problem, parameters, rows)
        c = self.smoothed_violation(g, parameters.extra)
        return jnp.sum(self.inequality_term(c, multiplier[:1], penalty[:1])) + jnp.sum(
            self.equality_term(*eq)
        )

    def _first_parameters(self, problem: Problem, start: Start) -> Parameters:
        y, penalty, _ = super()._first_parameters(problem, start)
        # No node's multiplier can exceed λ, since φ' <= 1.
        shared = 2 * largest(y[: problem.n_ineq])
        return Parameters(
            jnp.where(problem.is_ineq, shared, y), penalty, self.width * start.distance
        )

    def _next_multipliers(
        self, problem: Problem, parameters: Parameters, rows: Array, slopes: Array
    ) -> Array:
        c = self.smoothed_violation(rows[: problem.n_ineq], parameters.extra)
        return jnp.where(problem.is_ineq, parameters.multipliers + parameters.penalty * c, slopes)

    def _next_parameters(self, parameters: Parameters, iteration: Iteration) -> Parameters:
        width = jnp.maximum(parameters.extra / WIDTH_FALL, epsilon(parameters.extra) ** 0.8)
        return super()._next_parameters(parameters, iteration)._replace(extra=width)
