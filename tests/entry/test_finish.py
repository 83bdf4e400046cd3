"""What stalls in float32 is finished in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._compiler.jaxpr.widening import widened


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def valley(x, end):
    """float32 rounds its Hessian to a singular one."""
    return (x[0] - x[1]) ** 2 + 5e-9 * (x.sum() - 2 * end) ** 2


def test_the_answer_and_its_history_are_in_float32():
    found = al.minimize(valley, jnp.ones(2), args=(1000.0,), history=True)
    assert found.success and {a.dtype.itemsize for a in jax.tree.leaves(found)} <= {1, 4}
    assert_allclose(found.x, 1000, rtol=1e-4)
    path, steps = found.history.x, int(found.stats.steps)
    assert_allclose(path[steps], found.x, rtol=1e-6)
    assert np.isfinite(path[: steps + 1]).all() and np.isnan(path[steps + 1 :]).all()


def test_only_the_solves_of_a_batch_that_need_it():
    ends = np.array([1.0, 1000, 3000])
    found = al.sweep(valley, jnp.ones(2), args=(ends,))
    assert found.success.all() and found.stats.steps[0] == 0
    assert_allclose(found.x[:, 0], ends, rtol=1e-4)


def test_under_jit_the_status_names_float64():
    found = jax.jit(lambda end: al.minimize(valley, jnp.ones(2), args=(end,)))(1000.0)
    assert found.status == al.Status.STALLED and "float64" in found.message


def test_the_random_numbers_stay_the_same():
    draw = lambda: 1000 * jax.random.uniform(jax.random.key(0), minval=1, maxval=2)
    found = al.minimize(lambda x: valley(x, draw()), jnp.ones(2))
    assert found.success
    assert_allclose(found.x, draw(), rtol=1e-4)


FUNCTIONS = {
    "scan": lambda x: lax.scan(lambda c, a: (c * a + 1, c), x[0], x)[1],
    "while": lambda x: lax.while_loop(lambda a: a[0] < 3, lambda a: a * a + 1, x),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.exp, jnp.sin, x),
    "own rule": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "solve": lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(3, dtype=x.dtype), x),
    "eigh": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(x)),
    "indices": lambda x: x.at[np.array([0, 0, 2])].add(jnp.sort(x)) @ jnp.outer(x, x),
    "fft": lambda x: jnp.abs(jnp.fft.fft(x)),
    "checkpoint": jax.checkpoint(jnp.tanh),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_retyped_function_has_the_digits_of_float64(name):
    function = FUNCTIONS[name]
    with jax.enable_x64():
        x = jnp.array([0.3, 1.1, 0.7])
        found, expected = (jax.jvp(own, (x,), (x,)) for own in (widened(function), function))
    assert_allclose(found, expected, rtol=1e-13)
