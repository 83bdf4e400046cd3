"""Every NumPy rule against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from alfamily._compiler.to_numpy.loops import Meter
from alfamily._compiler.to_numpy.steps import Kind
from alfamily._compiler.to_numpy.translation import to_numpy
from tests.compiler.functions import FUNCTIONS, given

ONLY_HERE = {
    "order": lambda a, v: (jnp.sort(a, axis=1), jnp.argsort(-v), lax.top_k(v, 2), jnp.argmax(a, 0)),
    "bits": lambda a, v: (
        lax.bitcast_convert_type(lax.bitcast_convert_type(a, f"u{a.dtype.itemsize}"), a.dtype),
        (1000 * jnp.abs(v)).astype(np.uint32) >> 3,
        lax.div((9 * v).astype(int), 2),
    ),
    "moving indices": lambda a, v: (
        a.at[jnp.argmax(v)].get(mode="fill", fill_value=-1),
        a.at[jnp.argmax(v)].set(v),
        v.at[jnp.argmin(a, axis=1) + 1].max(a[:, 0]),
        lax.dynamic_slice(a, (jnp.argmax(v), 1), (2, 2)),
        jnp.take_along_axis(a, jnp.argsort(a, axis=1), axis=1),
        lax.select_n(jnp.argmax(v[:3]), v, 2 * v, 3 * v),
    ),
    "a callback": lambda a, v: jax.pure_callback(np.sin, v, v, vmap_method="sequential"),
}
ALL = {name: f for name, f in (FUNCTIONS | ONLY_HERE).items() if name not in ("solve", "complex")}


def refuse(equation, varies):
    """Only what NumPy lacks may go to XLA."""
    assert equation.primitive.name == "erf"
    compiled = jax.jit(lambda *inputs: equation.primitive.bind(*inputs, **equation.params))
    return lambda meter, *inputs: [np.asarray(compiled(*np.broadcast_arrays(*inputs)))]


@pytest.mark.parametrize("lanes", [1, 7])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ALL)
def test_it_agrees_with_vmap(name, dtype, lanes):
    inputs = given(lanes, dtype)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        program = jax.make_jaxpr(ALL[name])(*(a[..., 0] for a in inputs))
        found = to_numpy(program, [Kind(True)] * 2, refuse, lanes > 1)(Meter(), inputs)
        expected = jax.tree.leaves(jax.jit(jax.vmap(ALL[name], -1, -1))(*inputs))
    tol = 1e-4 if dtype == np.float32 else 1e-12
    for a, b in zip(found, expected, strict=True):
        assert_allclose(np.broadcast_to(a, b.shape), b, rtol=tol, atol=tol, strict=True)


def test_a_lane_that_has_left_a_loop_is_not_evaluated_again():
    seen = []

    def halved(x):
        return jax.pure_callback(lambda x: (seen.append(float(x)), x / 2)[1], x, x)

    program = jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x > 1, halved, x))(1.0)
    (found,) = to_numpy(program, [Kind(True)], refuse, True)(Meter(), [np.array([8.0, 0.5, 3])])
    assert found.tolist() == [1, 0.5, 0.75] and sorted(seen) == [1.5, 2, 3, 4, 8]
