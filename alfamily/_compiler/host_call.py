"""Call a NumPy function from a trace: directly on the host, and by a callback from a kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from . import devices
from .jaxpr.marks import HOST_CALL, marked

Fill = Callable[..., None]
"""Takes a context, the arrays to write the results into, and the arguments."""


def host_call(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Like `jax.pure_callback`, where `results` gives the shapes and dtypes of what comes back.

    That copies its arguments on XLA's own threads. With one core, the only such thread is running
    the kernel, and the two wait for each other. So on a CPU the function reads XLA's buffers.
    """
    given, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wanted, result_structure = jax.tree.flatten(results)

    def fill(_context: Any, outputs: list, *inputs: Any) -> None:
        found = function(*jax.tree.unflatten(structure, [np.asarray(a).copy() for a in inputs]))
        for output, value in zip(outputs, result_structure.flatten_up_to(found), strict=True):
            np.asarray(output)[...] = np.reshape(value, output.shape)

    callback = _in_place if devices.default_platform() == "cpu" else _by_copies
    return jax.tree.unflatten(result_structure, marked(HOST_CALL, callback(fill, wanted))(*given))


_in_place = partial(buffer_callback, vmap_method="sequential")


def _by_copies(fill: Fill, wanted: list) -> Callable:
    """From an accelerator. Each float64 crosses as two 32-bit integers.

    The callback may run on a thread that `with jax.enable_x64()` does not reach, where JAX would
    round it to float32.
    """

    def call(*given: Array) -> list[Array]:
        dtypes = [a.dtype for a in given]

        def on_host(*words: Any) -> list[np.ndarray]:
            outputs = [np.empty(a.shape, a.dtype) for a in wanted]
            fill(None, outputs, *map(_from_words, map(np.asarray, words), dtypes))
            return list(map(_to_words, outputs))

        shapes = [jax.eval_shape(_to_words, a) for a in wanted]
        found = jax.pure_callback(on_host, shapes, *map(_to_words, given), vmap_method="sequential")
        return [_from_words(a, like.dtype) for a, like in zip(found, wanted, strict=True)]

    return call


def _to_words(array: Any) -> Any:
    return array[..., None].view(np.uint32) if array.dtype == np.float64 else array


def _from_words(array: Any, dtype: Any) -> Any:
    return array.view(dtype)[..., 0] if dtype == np.float64 else array
