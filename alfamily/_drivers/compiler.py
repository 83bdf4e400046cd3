"""XLA options that suit this library's kernels on a CPU. They change speed, never results' meaning.

JAX accepts options only on an outermost `jit`, so a solve inside the user's own goes without.
"""

import ctypes
import functools
import sys
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._solve import nodes
from .solver import Solver

Flags = tuple[tuple[str, Any], ...]

# One solve is hundreds of tiny kernels, which the older code generator compiles twice as fast.
ONE_SOLVE: Flags = (("xla_cpu_use_fusion_emitters", False),)
# Where there is little arithmetic, optimising the machine code takes longer than it ever saves.
ONE_LIGHT_SOLVE: Flags = (*ONE_SOLVE, ("xla_backend_optimization_level", 0))
LANES: Flags = (
    ("xla_disable_hlo_passes", "cse_barrier_expander"),  # JAX 0.10 drops barriers before fusing
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # a library call costs more than a tiny sum
)


# The entries in the largest array, up to which a solve spends little time in compiled arithmetic.
LIGHT = 200
LIGHT_SPARSE = 100_000
LIGHT_IF_LONG = 10_000
LONG_PROGRAM = 500  # operations, as a Python loop leaves; optimising them takes a minute


def for_one_solve(solver: Solver) -> dict[str, Any] | None:
    return _options(ONE_LIGHT_SOLVE if _is_light(solver) else ONE_SOLVE)


def for_evaluations(solver: Solver, width: int) -> dict[str, Any] | None:
    return for_one_solve(solver)


def for_lanes(platform: str, is_tuned: bool) -> dict[str, Any] | None:
    return _options(LANES if is_tuned else ONE_SOLVE + LANES) if platform == "cpu" else None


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


def _options(flags: Flags) -> dict[str, Any] | None:
    """Those of the flags that this version of XLA knows."""
    return dict(filter(_is_known, flags)) if flags and jax.default_backend() == "cpu" else None


def release_memory() -> None:
    """Compiling frees hundreds of megabytes, which glibc keeps from the system until asked."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


@functools.cache
def _is_known(flag: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([flag]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
