"""Native code on several of XLA's threads."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from alfamily._compiler.native.cpu import llvm
from alfamily._compiler.native.cpu.renderer import Cpu
from alfamily._compiler.native.function import Form, NativeFunction


def halvings(a, factor):
    """Rows take unequal times, and the second result passes through the subnormal numbers."""
    first = a, jnp.int32(0)
    count = lax.while_loop(lambda s: s[0] >= 1, lambda s: (s[0] * factor, s[1] + 1), first)[1]
    return count, (a * 1e-38 * 1e-6) * 1e30


def compiled(in_lanes):
    form = Form(Cpu(np.dtype("f"), in_lanes), 1000, has_loops=False)
    function = NativeFunction.of(halvings, (np.float32(1), np.float32(1)), form, True)
    return jax.jit(jax.vmap(function, (0, None)))


@pytest.mark.parametrize("in_lanes", [False, True])
def test_a_row_gets_the_same_bits_on_any_thread_and_in_any_batch(in_lanes):
    run, factor = compiled(in_lanes), np.float32(0.999)
    rows = np.random.default_rng(0).uniform(1, 100, 3001).astype("f")
    alone = np.hstack([run(rows[k : k + 1], factor) for k in range(len(rows))])
    assert np.abs(alone[0] + np.log(rows) / np.log(factor)).max() < 1.1
    with ThreadPoolExecutor(4) as callers:
        counts = [2, 17, 33, 3001] * 10
        for count, found in zip(
            counts, callers.map(lambda n: run(rows[:n], factor), counts), strict=True
        ):
            assert_array_equal(found, alone[:, :count])


def test_code_may_be_freed_as_soon_as_its_call_ends():
    for _ in range(10):
        counts, _ = compiled(False)(np.full(3, 4, "f"), np.float32(0.5))
        assert counts.tolist() == [3, 3, 3]
        jax.clear_caches()
        gc.collect(1)


def test_a_library_that_cannot_be_linked_is_refused():
    code = llvm.object_code("define void @nothing() { ret void }")
    with pytest.raises(llvm.Unsuited, match="has no no_such_function"):
        llvm.Library(code, ["no_such_function"])
    with pytest.raises(llvm.Unsuited, match="could not link handler"):
        llvm.Library(code, []).address("handler")
