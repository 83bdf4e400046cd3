"""Call a NumPy function from a trace: directly on the host, and by a callback from a kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jaxpr.marks import HOST_CALL, marked


def host_call(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """`jax.pure_callback`, where `results` gives the shapes and dtypes of what comes back.

    The callback may run on a thread that `with jax.enable_x64()` does not reach, where JAX would
    round to float32. So each float64 crosses as two 32-bit integers.
    """
    given, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wanted, result_structure = jax.tree.flatten(results)
    dtypes = [a.dtype for a in given]

    def on_host(*words: Any) -> list[np.ndarray]:
        arrays = [_from_words(np.asarray(a), dtype) for a, dtype in zip(words, dtypes, strict=True)]
        found = result_structure.flatten_up_to(function(*jax.tree.unflatten(structure, arrays)))
        return [
            _to_words(np.asarray(a, like.dtype).reshape(like.shape))
            for a, like in zip(found, wanted, strict=True)
        ]

    def is_wide(array: Any) -> bool:
        return array.dtype == np.float64

    words = [lax.bitcast_convert_type(a, np.uint32) if is_wide(a) else a for a in given]
    shapes = [
        jax.ShapeDtypeStruct((*a.shape, 2), np.uint32)
        if is_wide(a)
        else jax.ShapeDtypeStruct(a.shape, a.dtype)
        for a in wanted
    ]
    call = partial(jax.pure_callback, on_host, shapes, vmap_method="sequential")
    found = marked(HOST_CALL, call)(*words)
    found = [
        lax.bitcast_convert_type(a, np.float64) if is_wide(like) else a
        for a, like in zip(found, wanted, strict=True)
    ]
    return jax.tree.unflatten(result_structure, found)


def _from_words(array: np.ndarray, dtype: Any) -> np.ndarray:
    return (
        np.ascontiguousarray(array).view(dtype).reshape(array.shape[:-1])
        if dtype == np.float64
        else array
    )


def _to_words(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.float64:
        return array
    return np.ascontiguousarray(array).view(np.uint32).reshape(*array.shape, 2)
