"""Take a batch through the compiled lanes, in chunks of one size so that it compiles once."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._problem.arrays import select
from .._solve.run import Stage
from . import compiler, sizes, threads
from .batches import Batch, Results
from .clock import MOST_TURNS, Clock, Pace, Slice, in_slices
from .lanes import Form, Lanes, Pool
from .mesh import over_mesh, place, replicated, without_mesh
from .solver import Inputs, Solver

LONG_BATCH = 100_000  # starts, whose results take about as much memory as compiling did
WORTH_TUNING = 1000  # starts; a shorter batch gets a kernel that compiles in half the time
KERNEL_WEIGHT = 4  # its compiled size, in single solves
# Lanes idle only at the end of a chunk, so a long one wastes little.
LONG_CHUNK, SHORT_CHUNK = 64, 4  # in widths


def solve_traced(solver: Solver, batch: Batch, mesh: Mesh | None) -> Any:
    """Inside a JAX transformation the batch has a known size, and is one chunk."""

    def whole(batch: Batch) -> Any:
        shares = 1 if mesh is None else mesh.size
        each = math.ceil(batch.size / shares)
        lanes = _lanes(solver, batch, mesh, most=1 << (each - 1).bit_length())
        rows, counts = _deal(batch.size, shares, each)
        found = _to_the_end(lanes, mesh, batch.shared, (batch.part(rows).own, counts))
        return jax.tree.map(lambda a: a[_collect(counts, each)], found)

    return solver.kept((solve_traced, mesh), lambda: jax.jit(whole))(
        jax.tree.map(replicated, batch)
    )


def solve_on_mesh(solver: Solver, batch: Batch, mesh: Mesh, results: Results) -> None:
    """Every process must cut the batch in the same places, so no clock has a say."""

    def make() -> tuple[Any, int]:
        lanes = _lanes(solver, batch, mesh)
        options = compiler.for_lanes(_platform(mesh), lanes.form.is_tuned)
        kernel = jax.jit(partial(_to_the_end, lanes, mesh), compiler_options=options)
        return kernel, _capacity(lanes, mesh)

    kernel, capacity = solver.kept((solve_on_mesh, batch.varies, mesh), make, KERNEL_WEIGHT)
    shared = place(batch.shared, mesh, split=False)
    for start in range(0, batch.size, mesh.size * capacity):
        end = min(start + mesh.size * capacity, batch.size)
        rows, counts = _deal(end - start, mesh.size, capacity)
        chunk = place((batch.part(start + rows).own, counts), mesh, split=True)
        found = jax.block_until_ready(kernel(shared, chunk))
        results.store(start, end, found, _collect(counts, capacity))


def solve(solver: Solver, batch: Batch, first: int, results: Results, clock: Clock) -> None:
    """The solves from `first` on, on every core of the CPU, or on the default accelerator."""
    kernel = solver.kept((_Kernel, batch.varies), lambda: _Kernel(solver, batch), KERNEL_WEIGHT)
    batch = batch._replace(shared=jax.device_put(batch.shared))

    def solve_chunk(start: int, end: int) -> None:
        is_too_late = start > 0 and clock.is_up()
        found = kernel.solve(batch, start, end, None if is_too_late else clock)
        results.store(start, end, found, slice(end - start))

    if not kernel.is_compiled:  # here, and not in each thread while the pace is being measured
        kernel.solve(batch, 0, 1, None)
        kernel.is_compiled = True
    if batch.size > LONG_BATCH:
        compiler.release_memory()
    is_parallel = _platform(None) == "cpu" and solver.functions.can_be_batched
    workers = threads.core_count() if is_parallel else 1
    threads.on_threads(solve_chunk, range(first, batch.size), kernel.starts, workers, clock)


class _Kernel:
    def __init__(self, solver: Solver, batch: Batch) -> None:
        lanes = _lanes(solver, batch, None)

        def solve_slice(shared: Inputs, own: Inputs, count: Array, pool: Pool, given: Array) -> Any:
            turns, resumes, out_of_time = Slice.read(given)
            pool = select(resumes, pool, lanes.begin(shared, own, count))
            pool, taken = lanes.run(shared, own, pool, turns, out_of_time)
            progress = jnp.stack([taken, jnp.all(pool.stages == Stage.DONE).astype(jnp.int32)])
            return lanes.finish(shared, own, pool), pool, progress

        self.compiled = jax.jit(
            solve_slice, compiler_options=compiler.for_lanes(_platform(None), lanes.form.is_tuned)
        )
        self.capacity, self.is_compiled = _capacity(lanes, None), False
        self.blank = jax.device_put(lanes.blank(self.capacity))
        self.starts, self.turns = Pace(lanes.form.width, self.capacity), Pace(1, MOST_TURNS)

    def solve(self, batch: Batch, start: int, end: int, clock: Clock | None) -> Any:
        """With no clock it takes no turn, and the results say that there was no time."""
        rows, counts = _deal(end - start, 1, self.capacity)
        kernel = partial(self.compiled, *batch.part(start + rows), counts[0])
        if clock is None:
            return kernel(self.blank, np.zeros(3, np.int32))[0]
        return in_slices(kernel, self.blank, False, self.turns, clock)


def _platform(mesh: Mesh | None) -> str:
    return jax.default_backend() if mesh is None else mesh.devices.flat[0].platform


def _lanes(solver: Solver, batch: Batch, mesh: Mesh | None, most: float = math.inf) -> Lanes:
    width = int(min(sizes.kernel_width(solver, _platform(mesh)), most))
    native = _platform(mesh) == "cpu" and solver.options.algebra.name == "dense"
    example = batch.example() if mesh is None else jax.tree.map(without_mesh, batch.example())
    return Lanes(solver, example, Form(width, native, batch.size >= WORTH_TUNING))


def _capacity(lanes: Lanes, mesh: Mesh | None) -> int:
    is_long = _platform(mesh) == "cpu" and lanes.form.is_tuned
    return lanes.form.width * (LONG_CHUNK if is_long else SHORT_CHUNK)


def _to_the_end(lanes: Lanes, mesh: Mesh | None, shared: Inputs, chunk: tuple[Inputs, Any]) -> Any:
    def on_one_device(shared: Inputs, chunk: tuple[Inputs, Array]) -> Any:
        own, counts = chunk
        pool, _ = lanes.run(shared, own, lanes.begin(shared, own, counts[0]), MOST_TURNS, False)
        return lanes.finish(shared, own, pool)

    run = on_one_device if mesh is None else over_mesh(on_one_device, mesh)
    return run(shared, chunk)


def _deal(count: int, shares: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Which start fills each place of each device's chunk, and how many places are real."""
    counts = (count // shares + (np.arange(shares) < count % shares)).astype(np.int32)
    firsts = np.cumsum(counts) - counts
    return np.minimum(firsts[:, None] + np.arange(capacity), count - 1).ravel(), counts


def _collect(counts: np.ndarray, capacity: int) -> np.ndarray:
    """The places that hold real starts, in order."""
    return np.flatnonzero(np.arange(capacity) < counts[:, None])
