"""XLA's options on a CPU. They change how fast code compiles and runs, never what it means.

JAX accepts options only on an outermost `jit`, so a call inside another goes without.
"""

import functools
from typing import Any

import jax
import numpy as np

from . import devices

Flags = tuple[tuple[str, Any], ...]

# The older code generator compiles twice as fast. Its scatters are slow, and its loops a little.
QUICK: Flags = (("xla_cpu_use_fusion_emitters", False),)
# Where there is little arithmetic, optimising the machine code takes longer than it ever saves.
QUICKEST: Flags = (
    *QUICK,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
LANES: Flags = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # a library call costs more than a tiny sum
)


def options(flags: Flags) -> dict[str, Any] | None:
    """Those of the flags that this version of XLA knows."""
    if devices.default_platform() != "cpu":
        return None
    return dict(flags if _are_known(flags) else (flag for flag in flags if _are_known((flag,))))


@functools.cache
def _are_known(flags: Flags) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(flags))
    except jax.errors.JaxRuntimeError:
        return False
    return True
