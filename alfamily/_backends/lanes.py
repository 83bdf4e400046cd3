"""Choose the lanes that take a batch, and deal its problems out to them."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.core.interface import Unsuited
from .._compiler.devices import Device
from .._compiler.jaxpr.footprint import peak_bytes
from .._compiler.target import Target
from . import sizes
from .algorithm import Algorithm, Backend, Inputs, Run
from .batches import Batch, merged
from .mesh import without_mesh
from .native_lanes import NativeLanes
from .packing import Packed
from .slices import Slice
from .xla import CHUNK, XlaLanes

Lanes = NativeLanes | XlaLanes
"""They run `width` solves side by side, in a chunk of `capacity`. Their `advance` is an `Advance`
for the rows of `own` and `states`, of which only the first `count` are real. Its progress ends with
the number of those that have taken their steps."""


def lanes_for(
    algorithm: Algorithm,
    batch: Batch,
    may_be_native: bool,
    target: Target,
    device: Device | None,
    count: int,
    most: int,
    assembles: bool = False,
) -> Lanes:
    """For `count` solves at a time. XLA gets no more than `most`. An export has no device.

    With `assembles`, native code gives the solutions too.
    """
    example, memory = jax.tree.map(without_mesh, batch.example()), sizes.memory_of(device)
    if may_be_native:
        with suppress(Unsuited):
            return NativeLanes(algorithm, example, target, count, memory, assembles)
    width = sizes.kernel_width(algorithm, target.platform == "cpu")
    if target.platform != "cpu" and device is not None and min(width, most) > 1:
        key = (_bytes_in_a_lane, batch.varies)
        each = algorithm.kept(key, lambda: _bytes_in_a_lane(algorithm, batch, example), weight=0)
        width = min(width, sizes.power_of_two(memory // each))
    capacity = CHUNK * width if width <= most else 2 * most
    return XlaLanes(algorithm, example, min(width, most), capacity)


def _bytes_in_a_lane(algorithm: Algorithm, batch: Batch, example: Inputs) -> int:
    """With those of the problems that wait for it."""

    def chunk(shared: Inputs, own: Inputs) -> Any:
        own = jax.tree.map(lambda a: jnp.broadcast_to(a, (CHUNK, *a.shape)), own)
        blank = jax.tree.map(jnp.zeros_like, algorithm.packing(example).blank(CHUNK))
        lane, asked = XlaLanes(algorithm, example, 1, CHUNK), jnp.asarray(Slice().as_array())
        states, _ = lane.advance(shared, own, jnp.int32(CHUNK), blank, asked)
        return solutions(algorithm, shared, own, states, Backend.XLA), own, blank

    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), batch.own)
    return peak_bytes(jax.make_jaxpr(chunk)(jax.tree.map(without_mesh, batch.shared), one).jaxpr)


def solutions(
    algorithm: Algorithm,
    shared: Inputs,
    own: Inputs,
    states: Packed,
    backend: Array | Backend,
    run: Run | None = None,
) -> Any:
    def one(own: Inputs, state: Packed) -> Any:
        inputs = merged(shared, own)
        return algorithm.solution(inputs, algorithm.packing(inputs).unpack(state), backend, run)

    return jax.vmap(one)(own, states)


def deal(count: int, shares: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Which start fills each place of each device's chunk, and how many places are real."""
    counts = (count // shares + (np.arange(shares) < count % shares)).astype(np.int32)
    firsts = np.cumsum(counts) - counts
    return np.minimum(firsts[:, None] + np.arange(capacity), count - 1).ravel(), counts


def collect(counts: np.ndarray, capacity: int) -> np.ndarray:
    """The places that hold real starts, in order."""
    return np.flatnonzero(np.arange(capacity) < counts[:, None])
