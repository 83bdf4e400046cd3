"""Take a batch to its end with no return to Python: inside a JAX transformation, or on a mesh."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._compiler import devices
from .._compiler.target import Target, for_target, has_typed_axes
from .._problem.loops import replicated
from . import options, sizes
from .algorithm import Algorithm, Inputs
from .batches import Batch, Results
from .beside import beside_the_solve
from .chunks import KERNEL_WEIGHT
from .lanes import collect, deal, lanes_for, solutions
from .mesh import device_of, over_mesh, place
from .native_lanes import NativeLanes
from .packing import Packed
from .slices import Slice


def solve_traced(algorithm: Algorithm, may_be_native: bool, mesh: Mesh | None, batch: Batch) -> Any:
    """Inside a JAX transformation the batch has a known size, and is one chunk."""

    def whole(batch: Batch) -> Any:
        shares = 1 if mesh is None else mesh.size
        each = math.ceil(batch.size / shares)
        rows, counts = deal(batch.size, shares, each)
        chunk = (batch.part(rows).own, counts)
        found = _to_the_end(algorithm, may_be_native, mesh, each, batch.shared, chunk)
        return jax.tree.map(lambda a: a[collect(counts, each)], found)

    compiled = algorithm.kept((solve_traced, may_be_native, mesh), lambda: jax.jit(whole))
    return compiled(jax.tree.map(replicated, batch))


def solve_on_mesh(
    algorithm: Algorithm, may_be_native: bool, mesh: Mesh, batch: Batch, results: Results
) -> None:
    """Every process must cut the batch in the same places, so no clock has a say."""
    device, count = device_of(mesh), math.ceil(batch.size / mesh.size)
    target, most = Target(devices.platform_of(device)), sizes.power_of_two(count)
    # On a CPU, XLA's chunks are long enough for native code too.
    is_native = may_be_native and not target.is_this_cpu
    lanes = lanes_for(algorithm, batch, is_native, target, device, count, most)
    whole = partial(_to_the_end, algorithm, may_be_native, mesh, lanes.width)
    flags = options.for_lanes() if target.is_this_cpu else None
    key = (solve_on_mesh, batch.varies, may_be_native, mesh, lanes.width, lanes.capacity)
    kernel = algorithm.kept(key, lambda: jax.jit(whole, compiler_options=flags), KERNEL_WEIGHT)
    shared, capacity = place(batch.shared, mesh, split=False), lanes.capacity
    for start in range(0, batch.size, mesh.size * capacity):
        end = min(start + mesh.size * capacity, batch.size)
        rows, counts = deal(end - start, mesh.size, capacity)
        chunk = place((batch.part(start + rows).own, counts), mesh, split=True)
        found = jax.block_until_ready(kernel(shared, chunk))
        results.store(start, end, found, collect(counts, capacity))


def _to_the_end(
    algorithm: Algorithm,
    may_be_native: bool,
    mesh: Mesh | None,
    most_lanes: int,
    shared: Inputs,
    chunk: tuple[Inputs, Any],
) -> Any:
    def run(target: Target, batch: Batch, count: Array, blank: Packed) -> tuple[Packed, Array]:
        device, own = None if target.is_exported else device_of(mesh), algorithm.on(target)
        lanes = lanes_for(own, batch, may_be_native, target, device, batch.size, most_lanes)
        if isinstance(lanes, NativeLanes):
            lanes.function.keep_for_good()
        states, _ = lanes.advance(*batch, count, blank, jnp.asarray(Slice().as_array()))
        return states, jnp.int32(lanes.backend)

    def on_one_device(shared: Inputs, chunk: tuple[Inputs, Array]) -> Any:
        batch = Batch(shared, chunk[0])
        blank = algorithm.packing(batch.example()).blank(batch.size, xp=jnp)
        given = (batch, chunk[1][0], blank)
        can_wait = not algorithm.has_effects and (mesh is not None or not has_typed_axes(given))
        states, backend = for_target(run, (blank, jnp.int32(0)), *given, can_wait=can_wait)
        beside = beside_the_solve(algorithm, batch.example(), may_be_native)
        return solutions(algorithm, batch.shared, batch.own, states, backend, beside)

    return (on_one_device if mesh is None else over_mesh(on_one_device, mesh))(shared, chunk)
