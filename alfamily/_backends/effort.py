"""How hard XLA should work on each of the drivers' programs."""

import ctypes
import sys
from typing import Any

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from .._compiler import xla_options as xla
from .._solve.semi_infinite import nodes
from .algorithm import Solver

# The entries in the largest array, up to which a solve spends little time in compiled arithmetic.
LIGHT = 200
LIGHT_SPARSE = 100_000
LIGHT_IF_LONG = 10_000
LONG_PROGRAM = 500  # operations, as a Python loop leaves; optimising them takes a minute


def for_one_solve(solver: Solver) -> dict[str, Any] | None:
    return xla.options(xla.QUICKEST if _is_light(solver) else xla.QUICK)


def for_lanes(platform: str, is_tuned: bool) -> dict[str, Any] | None:
    flags = xla.LANES if is_tuned else xla.QUICK + xla.LANES
    return xla.options(flags) if platform == "cpu" else None


def _is_light(solver: Solver) -> bool:
    functions = solver.functions
    n = functions.x_layout.size
    largest = max(n, nodes.row_count(functions), functions.largest_array)
    if solver.options.algebra.name == "sparse":
        return largest <= LIGHT_SPARSE
    return n * largest <= (LIGHT_IF_LONG if functions.operation_count > LONG_PROGRAM else LIGHT)


def is_outermost() -> bool:
    """Whether the caller is outside every JAX transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def is_on_one_cpu(data: list) -> bool:
    arrays = (a for a in data if isinstance(a, jax.Array))
    return jax.default_backend() == "cpu" and all(a.sharding.num_devices == 1 for a in arrays)


def release_memory() -> None:
    """Compiling, or a huge step, frees hundreds of megabytes, which glibc keeps until asked."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
