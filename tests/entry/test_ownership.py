"""A solve leaves alone, and does not depend on, what its caller goes on using."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import output_of, python

BOTH = pytest.mark.parametrize("compile", ["functions", "all"])


def aligned(size, dtype):
    """JAX reads such an array in place, whenever it gets round to it."""
    memory = np.zeros(size + 64, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:size]


@BOTH
@pytest.mark.slow
def test_buffers_that_are_written_to_after_the_call(compile, dtype):
    data, start, lower = (aligned(size, dtype) for size in (4096, 16, 16))
    f, found = lambda x, data: jnp.sum(jnp.cosh(x - jnp.mean(data))), []
    for k in range(8):
        data[:], start[:], lower[:], lower[0] = k, k + 2, k - 1, k + 1
        found.append(al.minimize(f, start, bounds=(lower, None), args=(data,), compile=compile))
    assert_allclose([s.x[:2] for s in found], [[k + 1, k] for k in range(8)], atol=1e-2)


def test_a_multistart_keeps_its_own_copy_of_the_starts(dtype):
    starts = aligned(64, dtype).reshape(32, 2)
    runs = al.multistart(lambda x: jnp.sum((x - 1) ** 2), starts)
    starts[:] = 7
    assert not np.any(runs.starts)


@BOTH
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey], ids=["typed", "raw"])
@pytest.mark.slow
def test_a_sweep_over_random_keys(make, compile):
    keys, draw = jax.random.split(make(0), 3), lambda key: jax.random.normal(key, (1,))
    found = al.sweep(
        lambda x, key: jnp.sum((x - draw(key)) ** 2), jnp.zeros(1), args=(keys,), compile=compile
    )
    assert_allclose(found.x, jax.vmap(draw)(keys), atol=1e-6)


@pytest.mark.slow
def test_worker_threads_have_the_callers_settings():
    """With the other setting, these keys give other numbers."""
    draw = lambda key: jax.random.normal(key, (3,))
    keys = jax.random.split(jax.random.key(0), 3000)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        found = al.sweep(
            lambda x, key: jnp.sum((x - draw(key)) ** 2), jnp.zeros(3), args=(keys,), compile="all"
        )
        assert_allclose(found.x, jax.vmap(draw)(keys), atol=1e-6)
    assert not np.allclose(found.x, jax.vmap(draw)(keys), atol=0.1)


@pytest.mark.slow
def test_inside_set_mesh():
    code = """
    import jax
    jax.config.update("jax_num_cpu_devices", 2)
    import jax.numpy as jnp, numpy as np, alfamily as al
    mesh = jax.make_mesh((2,), ("starts",))
    bowl = lambda x, centre: jnp.sum((x - centre) ** 2)
    with jax.set_mesh(mesh):
        centres = jax.device_put(jnp.arange(4.0), jax.P("starts"))
        found = [
            al.minimize(bowl, jnp.zeros(1), args=(3.0,)).x,
            al.multistart(bowl, np.zeros((4, 1)), args=(3.0,)).best.x,
            al.multistart(bowl, np.zeros((4, 1)), args=(3.0,), mesh=mesh).best.x,
            al.sweep(bowl, jnp.zeros(1), args=(centres,), mesh=mesh).x,
        ]
    print(*np.concatenate([np.ravel(x) for x in found]))
    """
    found = np.array(output_of(python(code)).split(), float)
    assert_allclose(found, [3, 3, 3, 0, 1, 2, 3], atol=1e-3)
