"""Take a batch through compiled lanes, in chunks of one size so that it compiles once."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._compiler.core.interface import Unsuited
from .._compiler.memory import release_memory
from .._compiler.native.fallback import native_or_portable
from .._problem.loops import replicated
from . import options, sizes, threads
from .algorithm import Algorithm, Backend, Inputs
from .batches import Batch, Results, merged
from .clock import Clock, Pace
from .mesh import over_mesh, place, platform_of, without_mesh
from .native import NativeLanes
from .packing import Packed
from .slices import Slice, Slicer
from .xla import XlaLanes

LONG_BATCH = 100_000  # starts, whose results take about as much memory as compiling did
KERNEL_WEIGHT = 4  # the compiled size of a batch's kernel, in single solves
Lanes = NativeLanes | XlaLanes
"""They run `width` solves side by side, in a chunk of `capacity`. Their `advance` is an `Advance`
for the rows of `own` and `states`, of which only the first `count` are real."""


def solve(
    algorithm: Algorithm,
    batch: Batch,
    first: int,
    may_be_native: bool,
    results: Results,
    clock: Clock,
) -> None:
    """The solves from `first` on, on every core of the CPU, or on the default accelerator."""
    make = partial(_Kernel, algorithm, batch, may_be_native)
    kernel = algorithm.kept((_Kernel, batch.varies, may_be_native), make, KERNEL_WEIGHT)
    batch = batch._replace(shared=jax.device_put(batch.shared))

    def solve_chunk(start: int, end: int) -> None:
        is_too_late = start > 0 and clock.is_up()
        asked = Slice(iterations=0) if is_too_late else Slice()
        results.store(start, end, kernel.run(batch, start, end, asked, clock), slice(end - start))

    if not kernel.is_compiled:  # here, and not in each thread while the pace is being measured
        kernel.run(batch, 0, 1, Slice(iterations=0), clock)
        kernel.is_compiled = True
    if batch.size > LONG_BATCH:
        release_memory()
    is_parallel = platform_of(None) == "cpu" and algorithm.functions.can_be_batched
    workers = threads.core_count() if is_parallel else 1
    threads.on_threads(solve_chunk, range(first, batch.size), kernel.starts, workers, clock)


class _Kernel:
    def __init__(self, algorithm: Algorithm, batch: Batch, may_be_native: bool) -> None:
        lanes: Lanes = _xla_lanes(algorithm, batch, None)
        with suppress(Unsuited):
            lanes = NativeLanes(algorithm, batch.example()) if may_be_native else lanes

        def with_solutions(shared: Inputs, own: Inputs, *given: Any) -> tuple:
            states, progress = lanes.advance(shared, own, *given)
            return _solutions(algorithm, shared, own, states, lanes.backend), states, progress

        flags = options.for_lanes(platform_of(None)) if lanes.backend == Backend.XLA else None
        blank = algorithm.packing(batch.example()).blank(lanes.capacity)
        self._slicer = Slicer(jax.jit(with_solutions, compiler_options=flags), blank)
        self._capacity, self.is_compiled = lanes.capacity, False
        self.starts = Pace(lanes.width, lanes.capacity)

    def run(self, batch: Batch, start: int, end: int, asked: Slice, clock: Clock) -> Any:
        rows, counts = _deal(end - start, 1, self._capacity)
        return self._slicer.run((*batch.part(start + rows), counts[0]), None, asked, clock)[0]


def solve_traced(algorithm: Algorithm, may_be_native: bool, mesh: Mesh | None, batch: Batch) -> Any:
    """Inside a JAX transformation the batch has a known size, and is one chunk."""

    def whole(batch: Batch) -> Any:
        shares = 1 if mesh is None else mesh.size
        each = math.ceil(batch.size / shares)
        lanes = _xla_lanes(algorithm, batch, mesh, most=each)
        rows, counts = _deal(batch.size, shares, each)
        chunk = (batch.part(rows).own, counts)
        found = _to_the_end(algorithm, lanes, mesh, may_be_native, batch.shared, chunk)
        return jax.tree.map(lambda a: a[_collect(counts, each)], found)

    compiled = algorithm.kept((solve_traced, may_be_native, mesh), lambda: jax.jit(whole))
    return compiled(jax.tree.map(replicated, batch))


def solve_on_mesh(
    algorithm: Algorithm, may_be_native: bool, mesh: Mesh, batch: Batch, results: Results
) -> None:
    """Every process must cut the batch in the same places, so no clock has a say."""

    def make() -> tuple[Any, int]:
        lanes = _xla_lanes(algorithm, batch, mesh)
        whole = partial(_to_the_end, algorithm, lanes, mesh, may_be_native)
        return jax.jit(whole, compiler_options=options.for_lanes(platform_of(mesh))), lanes.capacity

    key = (solve_on_mesh, batch.varies, may_be_native, mesh)
    kernel, capacity = algorithm.kept(key, make, KERNEL_WEIGHT)
    shared = place(batch.shared, mesh, split=False)
    for start in range(0, batch.size, mesh.size * capacity):
        end = min(start + mesh.size * capacity, batch.size)
        rows, counts = _deal(end - start, mesh.size, capacity)
        chunk = place((batch.part(start + rows).own, counts), mesh, split=True)
        found = jax.block_until_ready(kernel(shared, chunk))
        results.store(start, end, found, _collect(counts, capacity))


def _xla_lanes(
    algorithm: Algorithm, batch: Batch, mesh: Mesh | None, most: float = math.inf
) -> XlaLanes:
    width = int(min(sizes.kernel_width(algorithm, platform_of(mesh)), most))
    example = batch.example() if mesh is None else jax.tree.map(without_mesh, batch.example())
    return XlaLanes(algorithm, example, width)


def _solutions(
    algorithm: Algorithm, shared: Inputs, own: Inputs, states: Packed, backend: Array | Backend
) -> Any:
    def one(own: Inputs, state: Packed) -> Any:
        inputs = merged(shared, own)
        return algorithm.solution(inputs, algorithm.packing(inputs).unpack(state), backend)

    return jax.vmap(one)(own, states)


def _to_the_end(
    algorithm: Algorithm,
    portable: XlaLanes,
    mesh: Mesh | None,
    may_be_native: bool,
    shared: Inputs,
    chunk: tuple[Inputs, Any],
) -> Any:
    def run(lanes: Lanes, *given: Any) -> tuple[Packed, Array]:
        given = (*given, jnp.asarray(Slice().as_array()))
        return lanes.advance(*given)[0], jnp.int32(lanes.backend)

    def natively(_: bool, shared: Inputs, own: Inputs, *rest: Any) -> tuple[Packed, Array]:
        lanes = NativeLanes(algorithm, Batch(shared, own).example())
        lanes.function.keep_for_good()
        return run(lanes, shared, own, *rest)

    def on_one_device(shared: Inputs, chunk: tuple[Inputs, Array]) -> Any:
        batch = Batch(shared, chunk[0])
        blank = jax.tree.map(
            lambda a: jnp.zeros((batch.size, *a.shape), a.dtype),
            algorithm.packing(batch.example()).blank(),
        )
        given = lax.stop_gradient((*batch, chunk[1][0], blank))
        if may_be_native:
            shapes = blank, jnp.int32(0)
            states, backend = native_or_portable(natively, partial(run, portable), shapes, *given)
        else:
            states, backend = run(portable, *given)
        return _solutions(algorithm, shared, batch.own, states, backend)

    return (on_one_device if mesh is None else over_mesh(on_one_device, mesh))(shared, chunk)


def _deal(count: int, shares: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Which start fills each place of each device's chunk, and how many places are real."""
    counts = (count // shares + (np.arange(shares) < count % shares)).astype(np.int32)
    firsts = np.cumsum(counts) - counts
    return np.minimum(firsts[:, None] + np.arange(capacity), count - 1).ravel(), counts


def _collect(counts: np.ndarray, capacity: int) -> np.ndarray:
    """The places that hold real starts, in order."""
    return np.flatnonzero(np.arange(capacity) < counts[:, None])
