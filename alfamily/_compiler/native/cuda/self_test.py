"""Show once that XLA launches kernels of both shapes as they expect, and that they are right."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...devices import Device
from ..function import Form, NativeFunction
from .renderer import Broken, Team, Thread, alone_on, failing_as

CALLS, LENGTH = 70, 40  # more than a block of threads takes, and than a team has workers


def require_working(device: Device) -> None:
    if (fault := _fault(device)) is not None:
        raise Broken(fault)


def _halvings(a: Array, b: Array) -> Array:
    """It has a sweep, a long sum, and a loop whose lanes end apart."""
    first = jnp.sum(a * b), jnp.int32(0)
    return lax.while_loop(lambda now: now[0] >= 1, lambda now: (now[0] / 2, now[1] + 1), first)[1]


@functools.cache
def _fault(device: Device) -> str | None:
    rows = np.add.outer(np.arange(CALLS) ** 2, np.arange(LENGTH)).astype(np.float32) / 16
    forms = Form(Thread(device), 1000, False), Form(Team(device, 8, 16, 64, 2**20), 1000, True)
    try:
        with failing_as("launched"), alone_on(device):
            kernels = [
                NativeFunction.of(_halvings, (rows[0], rows[0]), form, True) for form in forms
            ]

            def twice(rows: Array) -> list[Array]:
                """From inside a loop, and with one array for two arguments."""
                return lax.map(lambda a: [jax.vmap(f)(a, a) for f in kernels], rows)

            found = np.array(jax.jit(twice)(np.stack([rows, 2 * rows])))
    except Broken as error:
        return str(error)
    expected = np.frexp(np.sum(rows.astype(float) ** 2, axis=1))[1]
    is_right = np.all(found == [expected, expected + 2])
    return None if is_right else "a GPU's kernel gave a wrong answer in its self-test"
