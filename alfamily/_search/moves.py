"""The region of a search, and the random moves in it. None knows what the variables mean."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._problem.layout import Layout
from .rows import arrays

FIRST_STEP = 0.2  # of a variable's length
LEAST_STEP, MOST_STEP = 1e-6, 1e3  # only guards: the second is for variables with no bounds
LONGEST_RUN = 3  # of variables that move far together


class Region(NamedTuple):
    """Each is one row."""

    lower: Any
    upper: Any
    lengths: Any
    """The width between a variable's bounds or, without both, the range of its array."""

    @staticmethod
    def of(limits: Any, starts: Any, layout: Layout) -> "Region":
        xp = arrays()
        if not len(limits):
            limits = np.tile(np.array([[-np.inf], [np.inf]], starts.dtype), layout.size)
        sizes = [  # the range of an array's entries is about four times their root mean square
            xp.full(a[0].size, 4 * xp.sqrt(xp.sum(a**2) / max(a.size, 1)))
            for a in jax.tree.leaves(layout.unflatten(starts))
        ]
        lower, upper = xp.asarray(limits[:1]), xp.asarray(limits[1:])
        lengths = xp.where(xp.isfinite(upper - lower), upper - lower, xp.hstack(sizes)[None])
        return Region(lower, upper, xp.where(lengths > 0, lengths, 1))

    @property
    def is_boxed(self) -> Any:
        return arrays().isfinite(self.upper - self.lower)

    def warped(self, x: Any) -> Any:
        """Differences are then absolute near zero or its nearest bound, and relative beyond."""
        units = self.lengths.clip(max=1)  # wide bounds say little about what is small
        return arrays().arcsinh((x - self.lower.clip(min=0) - self.upper.clip(max=0)) / units)

    def limited(self, step: Any) -> Any:
        return step.clip(LEAST_STEP, arrays().where(self.is_boxed.all(), 1, MOST_STEP))

    def nearby(self, x: Any, step: Any, chance: "Chance") -> Any:
        """Every variable moves, by up to `step` times its length."""
        moves = arrays().where(self.is_boxed, step.clip(max=1), step) * (2 * chance.uniform - 1)
        return self._reflected(x + moves * self.lengths)

    def anywhere(self, x: Any, step: Any, chance: "Chance") -> Any:
        """Between the bounds. A variable with none moves as far as several steps would."""
        reach = (step / FIRST_STEP).clip(min=1) * self.lengths
        boxed = self.lower + chance.uniform * self.lengths
        unbounded = x + reach * (chance.uniform - 0.5)
        return self._reflected(arrays().where(self.is_boxed, boxed, unbounded))

    def few_anywhere(self, x: Any, step: Any, chance: "Chance") -> Any:
        """They follow each other, as in differential evolution's exponential crossover."""
        xp, n = arrays(), x.shape[1]
        is_moved = (xp.arange(n)[None] - chance.first) % n < chance.count
        return xp.where(is_moved, self.anywhere(x, step, chance), x)

    def _reflected(self, x: Any) -> Any:
        """Only to clip would heap the starts up on the bounds."""
        return (2 * x.clip(self.lower, self.upper) - x).clip(self.lower, self.upper)


class Chance(NamedTuple):
    """The random numbers of a round, with a row for each chain."""

    uniform: Any
    first: Any
    count: Any


def chance(key: jax.Array, x: Any) -> Chance:
    xp, n = arrays(), x.shape[1]
    uniform = xp.asarray(_uniform(key, (len(x), n + 2), x.dtype))
    first, count = (uniform[:, n:] * xp.asarray([[n, LONGEST_RUN]], x.dtype)).astype(int).T
    return Chance(uniform[:, :n], first[:, None], 1 + count[:, None])


@partial(jax.jit, static_argnums=(1, 2))
def _uniform(key: jax.Array, shape: tuple[int, int], dtype: Any) -> jax.Array:
    return jax.random.uniform(key, shape, dtype)
