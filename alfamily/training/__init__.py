"""Training under constraints, as an Optax transformation."""

from ._transformation import ConstrainedState, constrained, multipliers, penalty

__all__ = ["ConstrainedState", "constrained", "multipliers", "penalty"]
