"""The option `relax=`: the weight of the barrier whose minimiser gives an answer's derivatives."""

import math
from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np

from .struct import Struct, static


class Relaxation(Struct):
    weight: Any
    may_be_zero: bool = static()
    """A traced weight may, so the derivative without a barrier is compiled too."""


def relaxation(relax: Any, dtype: np.dtype) -> Relaxation | None:
    if relax is None:
        return None
    if isinstance(relax, jax.core.Tracer):
        if jnp.ndim(relax) == 0:
            return Relaxation(jnp.asarray(relax, dtype), may_be_zero=True)
    elif np.ndim(relax) == 0 and np.asarray(relax).dtype.kind in "iuf" and 0 <= relax < math.inf:
        weight = dtype.type(relax)
        return Relaxation(weight, may_be_zero=False) if weight > 0 else None
    raise ValueError(f"relax must be one number, zero or positive, but is {relax!r:.100}.")
