"""The classical method of multipliers."""

import jax.numpy as jnp
from jax import Array

from .multiplier import MultiplierMethod


class PHR(MultiplierMethod):
    """The Powell-Hestenes-Rockafellar method, with a penalty for each constraint.

    It minimises `f + ω·h + Σ ρh²/2 + Σ (max(0, λ + ρg)² - λ²)/2ρ` over the bounds, then sets
    `λ ← max(0, λ + ρg)` and `ω ← ω + ρh`. Its options are those of `MultiplierMethod`.
    """

    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        # The same as (max(0, λ + ρg)² - λ²)/2ρ, without the cancellation.
        clipped = jnp.where(multiplier + penalty * g > 0, g, -multiplier / penalty)
        return clipped * (multiplier + penalty * clipped / 2)

    def multiplier_rule(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        return jnp.maximum(0, multiplier + penalty * g)
