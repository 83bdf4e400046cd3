"""The record of a global search."""

import equinox as eqx
from jax import Array


class Search(eqx.Module):
    """What a search did, with any earlier search that it went on from."""

    endings: Array
    """How many solves ended with each `Status`. An abandoned one counts as `MAX_STEPS`."""
    improved_at: Array
    """The number of solves by which each improvement had been found."""
    improved_to: Array
    """The best f from then on. Under `jit` there are 256 places, and an unused one is infinite."""

    @property
    def solves(self) -> Array:
        return self.endings.sum(axis=-1)
