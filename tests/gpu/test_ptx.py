"""What is lowered for CUDA holds a kernel that NVIDIA's assembler takes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alfamily as al
from alfamily._compiler.native.cuda import ptx
from tests.backends.test_medium import regulator
from tests.gpu.assembler import assemble, launches
from tests.problems import HS71, METHODS, hs71, name_of, project_on_ball


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_as_a_thread(method, dtype, tmp_path):
    solve = lambda starts: al.multistart(hs71, starts, **HS71, method=method).solutions
    (launch,) = launches(solve, np.ones((1000, 4), dtype))
    assert launch["grid_x"] * launch["block_x"] == 1024 and "bar.sync" not in launch["kernel_data"]
    spilled = assemble(launch, tmp_path)
    assert spilled < 500 or dtype == np.float64 or type(method) is not al.PrimalDual


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_as_a_team(method, dtype, tmp_path):
    def f(x):
        return jnp.sum(jnp.cos(jnp.diff(x)) + x[1:] ** 4)

    solve = lambda starts: al.multistart(f, starts, eq=jnp.sum, method=method).solutions
    (launch,) = launches(solve, np.ones((10_000, 40), dtype))
    assert launch["block_x"] == 8 * 16 and "bar.sync" in launch["kernel_data"]
    assert ".maxnreg 64" in launch["kernel_data"]
    assemble(launch, tmp_path)


@pytest.mark.slow
def test_a_derivative_is_kernels_too_in_both_shapes(tmp_path):
    problem = regulator(30)[0]
    for cost in (
        lambda a: project_on_ball(a, 1.0).x[0],
        lambda a: al.minimize(**problem, args=(a,)).x[0],
    ):
        found = launches(jax.vmap(jax.grad(cost)), np.ones((5, 2)))
        assert len({launch["kernel_data"] for launch in found}) == 3
        for launch in found:
            assemble(launch, tmp_path)


@pytest.mark.slow
def test_the_oldest_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(ptx, "AMPERE", 70)
    solve = lambda x: al.minimize(lambda x: jnp.sum(jnp.cosh(x / 3) + x), x, bounds=(-1, 1)).x
    (launch,) = launches(solve, np.ones(2, "f"))
    assert ".target sm_70" in launch["kernel_data"]
    assemble(launch, tmp_path, "sm_70")


def test_another_makers_gpu_keeps_xla():
    solve = jax.jit(lambda x: al.minimize(hs71, x, **HS71).x).trace(np.ones(4))
    text = solve.lower(lowering_platforms=("rocm",)).as_text()
    assert "stablehlo.while" in text and not re.search('custom_call @(alfamily|"__gpu)', text)
