import gc
import os
from importlib.metadata import version

# The tests spend their time compiling, and unoptimised code computes the same.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
if version("jaxlib").startswith("0.10."):  # a later XLA aborts at this flag
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "Agg"
os.environ["ALFAMILY_CACHE_DIR"] = ""  # only the tests of the cache have one

import jax
import pytest

gc.set_threshold(100_000)  # traces are many small objects, which collections only walk over
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)  # the further two stand in for GPUs
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(items):
    """A case is slow if it only repeats its test in float64, in XLA, or with another method."""
    for item in items:
        case = item.callspec.params if hasattr(item, "callspec") else {}
        is_xla = str(case.get("way", case.get("compile"))).startswith("xla")
        method = case.get("method") if item.path.parent.name != "methods" else None
        is_another = type(method).__name__ not in ("NoneType", "PrimalDual")
        if case.get("dtype") == "float64" or is_xla or is_another:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="module", autouse=True)
def _forget_compilations():
    """All of them together would use up the memory mappings that Linux allows a process."""
    yield
    jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test in each precision, with JAX's setting to match."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)
