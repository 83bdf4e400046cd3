import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from alfamily._jaxpr.kinks import Rounding, find_kinks
from alfamily._jaxpr.walk import walk

# Each has a kink at zero, and so many of them.
WITH_KINKS = {
    "abs": (jnp.abs, 3),
    "maximum": (lambda x: jnp.maximum(x[0], x[1:]), 2),
    "minimum": (lambda x: jnp.minimum(x, 0), 3),
    "max": (jnp.max, 3),
    "min on an axis": (lambda x: jnp.min(jnp.stack([x, -2 * x]), axis=0), 6),
    "clip": (lambda x: jnp.clip(x, 0, 1), 6),
    "clamp": (lambda x: lax.clamp(-1.0, x, 0.0), 6),
    "relu": (jax.nn.relu, 3),
    "relu6": (jax.nn.relu6, 6),
    "leaky_relu": (lambda x: jax.nn.leaky_relu(x, 0.2), 3),
    "hard_tanh": (lambda x: jax.nn.hard_tanh(x + 1), 6),
    "norm": (jnp.linalg.norm, 1),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), 1),
    "complex": (lambda x: jnp.abs(x[0] + 1j * x[1]), 1),
    "checkpoint": (jax.checkpoint(jnp.abs), 3),
    "scan": (lambda x: lax.scan(lambda c, a: (abs(c + a), c), 0.0, x, reverse=True)[0], 3),
    "cond": (lambda x: lax.cond(x[0] > 0.5, jax.nn.relu, jnp.abs, x), 6),
}


@pytest.mark.parametrize("name", WITH_KINKS)
def test_it_is_rounded_within_its_width_and_untouched_beyond(name):
    function, count = WITH_KINKS[name]
    program = jax.make_jaxpr(function)(jnp.ones(3))
    kinks = find_kinks(program.jaxpr, [False] * len(program.consts) + [True])
    assert kinks.size == count

    @jax.jit
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def rounded(x):
        rounding = Rounding(kinks, jnp.full(count, 0.01))
        (value,) = walk(program.jaxpr, [*program.consts, x], rounding)
        return jnp.sum(value), rounding.observed[1].any()

    far, own = jnp.array([0.7, -0.3, 0.2]), lambda x: jnp.sum(function(x))
    (value, is_near), slope = rounded(far)
    assert not is_near
    assert_allclose([value, *slope], [own(far), *jax.grad(own)(far)], rtol=1e-14)

    line = np.outer(np.linspace(-0.1, 0.1, 2001), far)
    (values, is_near), slopes = jax.vmap(rounded)(line)
    assert is_near[1000] and np.abs(values - jax.vmap(own)(line)).max() <= 0.02
    assert np.abs(np.diff(slopes, axis=0)).max() < 0.05
    assert_allclose(np.diff(values), (slopes[1:] + slopes[:-1]) @ far * 5e-5, atol=1e-6)


def test_what_x_cannot_reach_and_what_is_smooth_have_none():
    def function(x, data):
        return jax.nn.softplus(x) + jnp.abs(data) + jnp.abs(lax.stop_gradient(x))

    assert find_kinks(jax.make_jaxpr(function)(1.0, 1.0).jaxpr, [True, False]).size == 0
