"""An objective that is a sum of losses of residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .options import require_positive

LEAST_WITHIN_SCALE = 5  # residuals; a count of fewer is in error by half
BLOCK = 1024  # residuals; about the square root of the most that fits have


class Loss(NamedTuple):
    """Functions of a residual r, in units of the scale."""

    value: Callable[[Array], Array]
    weight: Callable[[Array], Array]
    """The slope of the value, over r."""


LOSSES = {
    "squared": Loss(lambda r: r**2 / 2, jnp.ones_like),
    "huber": Loss(
        lambda r: jnp.where(jnp.abs(r) <= 1, r**2 / 2, jnp.abs(r) - 0.5),
        lambda r: 1 / jnp.maximum(jnp.abs(r), 1),
    ),
    "soft_l1": Loss(lambda r: r**2 / (1 + jnp.sqrt(1 + r**2)), lambda r: (1 + r**2) ** -0.5),
    "cauchy": Loss(lambda r: jnp.log1p(r**2) / 2, lambda r: 1 / (1 + r**2)),
}


class LeastSquares(eqx.Module):
    """Half the sum of squared residuals, or a robust loss of them. Give it in place of f.

    The solve then needs only the residuals' first derivatives, and its solution has a `covariance`.

    Args:
        residuals: Called as `residuals(x, *args)`. It returns any pytree of numbers, or `Values`
            with that pytree as its `fun`.
        loss: `"squared"`, `"huber"`, `"soft_l1"` or `"cauchy"`, as in SciPy's `least_squares`.
        scale: The size of a residual beyond which a robust loss grows more slowly than its square.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        t, seen = jnp.arange(4.0), jnp.array([2.0, 1.2, 0.75, 0.44])
        fit = al.minimize(al.LeastSquares(lambda p: p[0] * jnp.exp(-p[1] * t) - seen), jnp.ones(2))
        errors = jnp.sqrt(jnp.diag(fit.covariance()))
        assert abs(fit.x[1] - 0.5) < errors[1] < 0.01
        ```
    """

    residuals: Callable[..., Any]
    loss: str = eqx.field(default="squared", static=True)
    scale: Any = 1.0

    def __check_init__(self) -> None:
        if not callable(self.residuals):
            raise TypeError(f"residuals must be a function, but is {self.residuals!r:.100}.")
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {tuple(LOSSES)}, but is {self.loss!r:.100}.")
        require_positive("scale", self.scale)


class Misfit(NamedTuple):
    """What a `LeastSquares` is computed from."""

    residuals: Array
    scale: Array

    def cost(self, loss: str) -> Array:
        """The sum is by blocks. In one run, its rounding would hide what the last steps gain."""
        values = LOSSES[loss].value(self.residuals / self.scale)
        blocks, rest = jnp.split(values, [values.size - values.size % BLOCK])
        return self.scale**2 * (blocks.reshape(-1, BLOCK).sum(axis=1).sum() + rest.sum())

    def weights(self, loss: str) -> Array:
        return LOSSES[loss].weight(self.residuals / self.scale)

    def spread(self, loss: str, variables: int) -> Array:
        """The sum of squares. For a robust loss, what stands for it in Huber's covariance.

        With ψ the loss's slope, that is Σψ²/mean(ψ')² times the inverse of JᵀJ, and on average
        JᵀWJ is mean(W) times JᵀJ. It is NaN if too few residuals are within the scale to show that
        mean, beside those that the variables put there.
        """
        r, ones = self.residuals, jnp.ones_like(self.residuals)
        psi, slopes = jax.jvp(lambda r: r * Misfit(r, self.scale).weights(loss), (r,), (ones,))
        spread = jnp.sum(psi**2) * jnp.mean(self.weights(loss)) / jnp.mean(slopes) ** 2
        least = min(variables + min((r.size - variables) / 8, LEAST_WITHIN_SCALE), r.size)
        return jnp.where(jnp.sum(slopes) >= least, spread, jnp.nan) if loss != "squared" else spread
