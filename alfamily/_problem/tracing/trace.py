"""Get the functions as they are at this call, tracing and compiling no more than that needs."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..._compiler.cache import Cache
from ..._compiler.jaxpr.varying import axes_of
from ..layout import Layout, is_traced, strongly_typed
from .functions import Statement, TracedFunctions
from .partition import Float, Skeleton, split
from .snapshot import details, snapshot

_SETTINGS = (  # those of JAX's that change what a function traces to
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
BYTES_PER_WEIGHT = 2**22

_by_snapshot: Cache[tuple[TracedFunctions, list]] = Cache(capacity=64)
_by_program: Cache[TracedFunctions] = Cache(capacity=64)


def trace(statement: Statement, layout: Layout, dtype: np.dtype) -> tuple[TracedFunctions, list]:
    """The functions, and the data to call them with.

    Functions that compute the same come back as the same object, on which all that is compiled
    from them is keyed.
    """
    leaves, skeleton = split(statement)
    arrays: list[Any] = [float(a) if type(a) is Float else strongly_typed(a) for a in leaves]
    settings = (jax.sharding.get_abstract_mesh(), *(getattr(jax.config, s) for s in _SETTINGS))
    key = _all_that_tracing_reads(skeleton, arrays, layout, (dtype, settings))
    if key is not None and (known := _by_snapshot.get(key)) is not None:
        return known[0], arrays + known[1]

    given = (skeleton, list(map(_as_seen, arrays)), layout, dtype)
    functions = TracedFunctions(*given, constants := [])
    if axes := functions.axes_of_values():
        functions = TracedFunctions(*given, constants := [], axes)
    program = functions.key(), settings
    same = _by_program.get(program)
    # Python code in an earlier function reads that function's state, which may have changed since,
    # and which this one's snapshot does not see.
    if same is None or (same.holds_python and (same.key(), settings) != program):
        _by_program.put(program, same := functions)
    is_borrowed = same is not functions and same.holds_python
    if key is not None and not is_borrowed and not is_traced(constants):
        weight = 1 + sum(constant.nbytes for constant in constants) // BYTES_PER_WEIGHT
        _by_snapshot.put(key, (same, constants), weight)
    return same, arrays + constants


def _as_seen(array: Any) -> Any:
    """Where each device runs the functions alone, it has a whole copy of every array."""
    if axes_of(array):
        return array
    if isinstance(array, jax.Array) and jax.sharding.get_abstract_mesh().are_all_axes_manual:
        return jax.ShapeDtypeStruct(array.shape, array.dtype)
    return array


def _all_that_tracing_reads(
    skeleton: Skeleton, arrays: list, layout: Layout, rest: Hashable
) -> Hashable | None:
    kinds = tuple((getattr(a, "shape", None), getattr(a, "dtype", float)) for a in arrays)
    kinds += (skeleton.key_kinds, *(axes_of(a) for a in arrays if is_traced(a)))
    seen = snapshot(*skeleton.others(), *details(skeleton.structure), *details(layout.structure))
    return (
        None
        if seen is None
        else (seen, kinds, tuple(a is None for a in skeleton.leaves), layout.shapes, rest)
    )
