import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alfamily._compiler import host_call as host


@pytest.mark.parametrize("route", [host._in_place, host._by_copies], ids=["cpu", "accelerator"])
def test_no_digit_is_lost_on_either_route_to_the_host(route, dtype, monkeypatch):
    monkeypatch.setattr(host, "_in_place", route)
    shapes = jax.ShapeDtypeStruct((2,), dtype), jax.ShapeDtypeStruct((), bool)

    def call(x, scale):
        return host.host_call(lambda x, scale: (scale * x, x.dtype == dtype), shapes, x, scale)

    x = 1 + np.finfo(dtype).eps * np.arange(6, dtype=dtype).reshape(3, 2)
    doubled, kept_its_type = jax.jit(jax.vmap(call, (0, None)))(x, jnp.asarray(2, dtype))
    assert_array_equal(doubled, 2 * x)
    assert kept_its_type.all()
