"""What a solve has cost."""

import jax.numpy as jnp
from jax import Array

from .struct import Struct


class Counts(Struct):
    """How often the problem's values, first and second derivatives were computed."""

    values: Array
    gradients: Array
    hessians: Array

    @staticmethod
    def of(
        values: Array | int = 0, gradients: Array | int = 0, hessians: Array | int = 0
    ) -> "Counts":
        return Counts(*(jnp.asarray(count, jnp.int32) for count in (values, gradients, hessians)))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.values + other.values,
            self.gradients + other.gradients,
            self.hessians + other.hessians,
        )
