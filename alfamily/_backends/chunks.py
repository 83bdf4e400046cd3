"""Take a batch through the compiled lanes, in chunks of one size so that it compiles once."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._compiler.native.fallback import native_or_portable
from .._compiler.native.graph import Unsuited
from .._problem.loops import replicated
from .._solve.phases import Solve
from . import effort as compiler
from . import native, sizes, threads
from .algorithm import Inputs, Solver
from .batches import Batch, Results, merged
from .clock import MOST_TURNS, Clock, Pace, call, in_slices
from .lanes import Form, Lanes
from .mesh import over_mesh, place, without_mesh

LONG_BATCH = 100_000  # starts, whose results take about as much memory as compiling did
WORTH_TUNING = 1000  # starts; a shorter batch gets a kernel that compiles in half the time
KERNEL_WEIGHT = 4  # its compiled size, in single solves


def solve_traced(solver: Solver, batch: Batch, mesh: Mesh | None) -> Any:
    """Inside a JAX transformation the batch has a known size, and is one chunk."""

    def whole(batch: Batch) -> Any:
        shares = 1 if mesh is None else mesh.size
        each = math.ceil(batch.size / shares)
        lanes = _lanes(solver, batch, mesh, most=1 << (each - 1).bit_length())
        rows, counts = _deal(batch.size, shares, each)
        may_be_native = mesh is not None or native.may_trace(solver, batch)
        chunk = (batch.part(rows).own, counts)
        found = _to_the_end(lanes, mesh, may_be_native, batch.shared, chunk)
        return jax.tree.map(lambda a: a[_collect(counts, each)], found)

    return solver.kept((solve_traced, mesh), lambda: jax.jit(whole))(
        jax.tree.map(replicated, batch)
    )


def solve_on_mesh(solver: Solver, batch: Batch, mesh: Mesh, results: Results) -> None:
    """Every process must cut the batch in the same places, so no clock has a say."""

    def make() -> tuple[Any, int]:
        lanes = _lanes(solver, batch, mesh)
        options = compiler.for_lanes(_platform(mesh), lanes.form.is_tuned)
        kernel = jax.jit(partial(_to_the_end, lanes, mesh, True), compiler_options=options)
        return kernel, lanes.capacity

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
    is_local = compiler.is_on_one_cpu(batch.shared.data)
    make = partial(_Kernel, solver, batch, is_local)
    kernel = solver.kept((_Kernel, batch.varies, is_local), make, KERNEL_WEIGHT)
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
    def __init__(self, solver: Solver, batch: Batch, is_local: bool) -> None:
        lanes: Any = _lanes(solver, batch, None)
        options = compiler.for_lanes(_platform(None), lanes.form.is_tuned)
        with suppress(Unsuited):
            if is_local:
                lanes, options = native.NativeLanes(solver, batch.example()), None

        def solve_slice(shared: Inputs, own: Inputs, count: Array, state: Any, given: Array) -> Any:
            solves, state, progress = lanes.solve_slice(shared, own, count, state, given)
            return _finish(solver, shared, own, solves), state, progress

        self.compiled = jax.jit(solve_slice, compiler_options=options)
        self.capacity, self.is_compiled = lanes.capacity, False
        self.blank = jax.device_put(lanes.blank(self.capacity))
        self.starts, self.turns = Pace(lanes.width, self.capacity), Pace(1, MOST_TURNS)

    def solve(self, batch: Batch, start: int, end: int, clock: Clock | None) -> Any:
        """With no clock it takes no turn, and the results say that there was no time."""
        rows, counts = _deal(end - start, 1, self.capacity)
        kernel = partial(self.compiled, *batch.part(start + rows), counts[0])
        if clock is None:
            return call(kernel, self.blank, np.zeros(3, np.int32))[0]
        return in_slices(kernel, self.blank, False, self.turns, clock)


def _platform(mesh: Mesh | None) -> str:
    return jax.default_backend() if mesh is None else mesh.devices.flat[0].platform


def _lanes(solver: Solver, batch: Batch, mesh: Mesh | None, most: float = math.inf) -> Lanes:
    width = int(min(sizes.kernel_width(solver, _platform(mesh)), most))
    is_cpu, is_tuned = _platform(mesh) == "cpu", batch.size >= WORTH_TUNING
    innermost = is_cpu and solver.options.algebra.name == "dense"
    example = batch.example() if mesh is None else jax.tree.map(without_mesh, batch.example())
    return Lanes(solver, example, Form(width, innermost, is_tuned, is_cpu and is_tuned))


def _finish(solver: Solver, shared: Inputs, own: Inputs, solves: Solve) -> Any:
    return jax.vmap(lambda own, solve: solver.finish(merged(shared, own), solve, True))(own, solves)


def _to_the_end(
    lanes: Lanes, mesh: Mesh | None, may_be_native: bool, shared: Inputs, chunk: tuple[Inputs, Any]
) -> Any:
    solver = lanes.solver

    def natively(_: bool, shared: Inputs, own: Inputs, count: Array) -> Solve:
        in_lanes = native.NativeLanes(solver, Batch(shared, own).example())
        return in_lanes.to_the_end(shared, own, count)

    def on_one_device(shared: Inputs, chunk: tuple[Inputs, Array]) -> Any:
        given = (shared, own := chunk[0], chunk[1][0])
        if not may_be_native or native.expected_operations(solver, is_batch=True) is None:
            return _finish(solver, shared, own, lanes.to_the_end(*lax.stop_gradient(given)))
        shapes = jax.eval_shape(jax.vmap(lambda own: solver.begin_once(merged(shared, own))), own)
        solves = native_or_portable(natively, lanes.to_the_end, shapes, *given)
        return _finish(solver, shared, own, solves)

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
