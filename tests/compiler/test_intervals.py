import jax
import jax.numpy as jnp
import numpy as np
import pytest

from alfamily._compiler.jaxpr.intervals import Interval, enclosure

MATRIX = np.array([[1.0, -2], [0.5, 3]])
FUNCTIONS = {
    "waves": lambda t: jnp.sin(7 * t) * jnp.cos(5 * t[::-1]),
    "powers": lambda t: t**2 - jnp.abs(t) ** 1.5 + t**3,
    "quotient": lambda t: (1 - t) / (3 + t[::-1] * t[::-1]),
    "products": lambda t: t @ MATRIX * (t @ t),
    "choice": lambda t: jnp.where(t > 0.2, jnp.exp(-t), jax.nn.relu(t) - 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_range_holds_every_sample_and_shrinks_with_the_box(name):
    function, random = FUNCTIONS[name], np.random.default_rng(0)
    ranged = jax.jit(lambda low, width: enclosure(function, Interval(low, low + width)))
    for low, width in zip(random.uniform(-1, 0.5, (30, 2)), random.random((30, 2)), strict=True):
        found = ranged(low, width)
        samples = np.asarray(jax.vmap(function)(low + width * random.random((200, 2))))
        assert (samples.min(0) >= found.low - 1e-12).all() and (
            samples.max(0) <= found.high + 1e-12
        ).all()
        assert np.ptp(ranged(low, 1e-9 * width), axis=0).max() < 1e-6
