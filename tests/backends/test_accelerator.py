"""What XLA gets on an accelerator that has no kernel of ours. A CPU device stands in for one."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import lanes, placement, sizes, slices
from alfamily._compiler.jaxpr.footprint import peak_bytes
from tests.backends.test_medium import regulator
from tests.gpu.stand_in import with_gpus


@pytest.fixture
def widths(monkeypatch):
    """JAX's default device is one, and the list gains the width of each batch's lanes."""
    monkeypatch.setattr(placement, "SOLVES_PER_CORE", 0)
    seen, make = [], lanes.XlaLanes

    def recording(algorithm, example, width, capacity):
        seen.append(width)
        return make(algorithm, example, width, capacity)

    monkeypatch.setattr(lanes, "XlaLanes", recording)
    with with_gpus("other"):
        yield seen


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_an_accelerator_gets_the_sparse_path_and_lanes_for_it(widths):
    lines = al.Solver(**regulator(30)[0], args=(np.ones(2),)).describe()
    assert "Linear algebra: sparse" in lines and "Back end: xla" in lines
    assert "one solve at a time" not in lines


@pytest.mark.slow
def test_no_more_lanes_than_problems_and_a_bar_that_moves_within_a_chunk(
    widths, capsys, monkeypatch
):
    monkeypatch.setattr(slices, "SECONDS_PER_SLICE", 0)
    starts = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    found = al.multistart(valley, starts, progress=True, compile="all").solutions
    assert max(widths) == 64 and found.stats.backend == "xla"
    assert_allclose(found.x, 1, atol=1e-5)
    shown = [int(done) for done in re.findall(r"(\d+)/100", capsys.readouterr().err)]
    assert len(shown) > 10 and shown[-1] == 100
    assert all(a < b for a, b in itertools.pairwise(shown))


@pytest.mark.slow
def test_an_export_has_an_accelerators_lanes_and_not_this_cpus():
    solve = jax.jit(lambda starts: al.multistart(valley, starts).solutions.x)
    for count, width in [(3000, 3000), (10_000, sizes.ACCELERATOR_LANES[1])]:
        text = jax.export.export(solve, platforms=["cuda"])(np.ones((count, 2))).mlir_module()
        assert re.search(rf"(cholesky|potrf).*tensor<{width}x2x2xf64>", text)


@pytest.mark.slow
def test_the_lanes_fit_in_the_devices_memory(widths, monkeypatch):
    """Reverse mode keeps each pass of the loop, so a lane is far larger than any array in f."""

    def f(x):
        moved = lambda u, _: (jnp.sin(u) + x[0], None)
        return jnp.sum(jax.lax.scan(moved, jnp.arange(50.0), length=500)[0]) + x @ x

    memory = 50 * 2**20
    monkeypatch.setattr(sizes, "memory_of", lambda _: memory)
    solve = jax.jit(lambda starts: al.multistart(f, starts, compile="xla").solutions.x)
    used = solve.lower(np.ones((300, 2))).compile().memory_analysis().temp_size_in_bytes
    assert widths[-1] > 1 and memory / 16 < used < memory


def test_the_footprint_counts_what_is_alive_at_one_time():
    def f(x):
        kept = jnp.sin(x)
        return jax.jit(lambda a: jnp.sum(a + jnp.exp(a)))(jnp.cos(jnp.tan(x))) * kept

    assert peak_bytes(jax.make_jaxpr(f)(np.ones(1000)).jaxpr) == 8 * (4 * 1000 + 1)


@pytest.mark.parametrize("method", [al.PHR(), pytest.param(None, marks=pytest.mark.slow)])
def test_max_seconds_is_kept(method, widths):
    options = dict(method=method, bounds=(-5, 5), compile="auto" if method else "all")
    late = al.multistart(valley, np.zeros((3, 2)), max_seconds=1e-9, **options).solutions
    assert (late.status == al.Status.MAX_SECONDS).all()
    found = al.multistart(valley, np.zeros((3, 2)), max_seconds=1e4, **options).solutions
    assert found.success.all() and found.stats.backend == ("host" if method else "xla")
