"""How the multipliers and penalties follow noisy constraint values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

WINDOW = 25  # values of one constraint between looks at its penalty
SIGNIFICANT = 3.0  # standard errors by which a mean must stand clear of the noise
WANTED_FALL = 0.7  # of that mean, from one window to the next
GROWTH = 1.5  # gentle, since the learning rate must suit the raised penalty
MOST_GROWTH = 100.0  # for the same reason
SMOOTHING = 0.9  # of the values that the proportional term sees
COUNTS, STEPS = 2**5, 2**26  # together, they fill 31 bits


class Control(NamedTuple):
    """One entry for each constraint: the inequalities, then the equalities."""

    multipliers: Array
    growth: Array
    """The factor on the user's penalty."""
    smoothed: Array
    total: Array
    total_squares: Array
    visits: Array
    """How many the window has had, plus `COUNTS` times the step of the last one, if that is known.

    The two share an array because the stored format has no other.
    """
    last_mean: Array

    @staticmethod
    def at_rest(zeros: Array) -> "Control":
        return Control(
            zeros, zeros + 1, zeros, zeros, zeros, jnp.zeros(zeros.shape, jnp.int32), zeros
        )

    def catching_up(self, step: Array, rate: Array) -> Array:
        """The factor on `rate` that makes up for the steps since each row's last visit.

        It raises no rate beyond 1, which is that of the method of multipliers.
        """
        last = self.visits // COUNTS
        waited = jnp.where(last > 0, (step - last) % STEPS, 1).astype(rate.dtype)
        return jnp.maximum(1, jnp.minimum(waited, 1 / rate))

    def visited_at(self, step: Array) -> "Control":
        return self._replace(visits=self.visits % COUNTS + step % STEPS * COUNTS)


def smooth(control: Control, values: Array) -> Array:
    return SMOOTHING * control.smoothed + (1 - SMOOTHING) * values


def adapt_penalty(control: Control, errors: Array) -> Control:
    """The rule of the method of multipliers, on means over a window.

    The penalty rises while an error keeps its sign and does not fall. It sinks back once the
    error is lost in the noise, since a penalty on noisy values also biases the gradient.
    """
    total = control.total + errors
    squares = control.total_squares + errors**2
    visits = control.visits % COUNTS + 1
    mean = total / WINDOW
    variance = jnp.maximum(squares / WINDOW - mean**2, 0)
    is_real = (mean**2 > SIGNIFICANT**2 * variance / WINDOW) & (mean * control.last_mean > 0)
    is_slow = jnp.abs(mean) > WANTED_FALL * jnp.abs(control.last_mean)
    factor = jnp.where(is_real, jnp.where(is_slow, GROWTH, 1), 1 / GROWTH)
    is_due = visits >= WINDOW
    return control._replace(
        growth=jnp.where(is_due, jnp.clip(factor * control.growth, 1, MOST_GROWTH), control.growth),
        total=jnp.where(is_due, 0, total),
        total_squares=jnp.where(is_due, 0, squares),
        visits=jnp.where(is_due, 0, visits),
        last_mean=jnp.where(is_due, mean, control.last_mean),
    )
