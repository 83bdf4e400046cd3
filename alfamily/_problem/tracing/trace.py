"""Trace the functions as they are at this call, and find any earlier ones that compute the same."""

from typing import Any

import jax
import numpy as np

from ..._compiler.cache import Cache
from ..._compiler.jaxpr.precision import full_precision
from ..._compiler.jaxpr.varying import axes_of
from ..layout import Layout, strongly_typed
from .functions import Statement, TracedFunctions
from .partition import Float, split

_SETTINGS = (  # those of JAX's that change what a function traces to
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)

_latest: Cache[TracedFunctions] = Cache(capacity=32)


@full_precision(unless_chosen=True)
def trace(
    statement: Statement, layout: Layout, dtype: np.dtype, is_kept: bool
) -> tuple[TracedFunctions, list]:
    """The functions, and the data to call them with.

    Functions that compute the same come back as the same object, on which all that is compiled
    from them is keyed. Functions that are kept for later calls borrow no one else's Python code.
    """
    leaves, skeleton = split(statement)
    arrays: list[Any] = [float(a) if type(a) is Float else strongly_typed(a) for a in leaves]
    given = (skeleton, list(map(_as_seen, arrays)), layout, dtype)
    functions = TracedFunctions(*given, constants := [])
    if axes := functions.axes_of_values():
        functions = TracedFunctions(*given, constants := [], axes)
    data = [*map(_as_data, arrays), *constants]
    if is_kept and functions.has_users_rule:
        return functions, data
    settings = (jax.sharding.get_abstract_mesh(), *(getattr(jax.config, s) for s in _SETTINGS))
    key = functions.key(), settings
    same = _latest.get(key)
    # An earlier function's derivative rule reads that function's state, which may have changed.
    if same is None or (same.has_users_rule and same.key() != key[0]):
        _latest.put(key, same := functions)
    return same, data


def _as_seen(array: Any) -> Any:
    """Where each device runs the functions alone, it has a whole copy of every array."""
    if axes_of(array):
        return array
    if isinstance(array, jax.Array) and jax.sharding.get_abstract_mesh().are_all_axes_manual:
        return jax.ShapeDtypeStruct(array.shape, array.dtype)
    return array


def _as_data(array: Any) -> Any:
    """A Python float is traced as weakly typed, but one type must serve all its later values."""
    with np.errstate(over="ignore"):
        is_float = type(array) is float
        return np.asarray(array, jax.dtypes.canonicalize_dtype(float)) if is_float else array
