"""Solve a batch of starts or of problems, in chunks of one size so that it compiles once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._drivers import compiler, devices, lanes
from .._drivers.model import Inputs, Model, Options
from .._drivers.progress import ProgressBar
from .._problem.layout import is_traced
from .._results.assembly import assemble
from .._results.solution import Solution
from .._solve.job import Job

LONG_BATCH = 100_000  # starts, whose results take about as much memory as compiling did
KERNEL_WEIGHT = 4  # its compiled size, in single solves
CHUNK_IN_WIDTHS = 32  # lanes idle only at the end of a chunk, so a long one wastes little


class Batch(NamedTuple):
    """What differs from solve to solve, on a leading axis. The rest is `None` here."""

    x: Any
    data: list
    limits: Any


class Shape(NamedTuple):
    width: int
    native: bool
    mesh: Mesh | None


def solve_batch(
    model: Model, options: Options, shared: Inputs, batch: Batch, mesh: Any, progress: bool
) -> Solution:
    mesh = None if mesh is None else devices.with_automatic_axes(mesh)
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    n, total = model.functions.x_layout.size, len(batch.x)
    width = lanes.lane_width(
        n, model.row_count, model.functions.largest_array, options.algebra, platform
    )
    shape = Shape(width, platform == "cpu" and options.algebra.name == "dense", mesh)
    shares = 1 if mesh is None else mesh.size
    if not compiler.is_outermost() or is_traced((shared, batch)):
        return model.kernel(_traced, options, shape)(shared, batch)

    capacity = CHUNK_IN_WIDTHS * width if platform == "cpu" else 4 * width
    batch = jax.tree.map(np.asarray, batch)

    def chunk(start: int, end: int) -> tuple[Batch, np.ndarray]:
        rows, counts = _deal(end - start, shares, capacity)
        return jax.tree.map(lambda a: a[start + rows], batch), counts

    def place(tree: Any, split: bool) -> Any:
        return jax.device_put(tree) if mesh is None else devices.place(tree, mesh, split)

    shared = place(shared, split=False)
    flags = compiler.LANES if platform == "cpu" else ()
    kernel = model.kernel(_chunk, options, shape, flags=flags, weight=KERNEL_WEIGHT)
    # An empty chunk compiles it here, and not in each thread while the pace is being measured.
    blank = kernel(shared, place(_no_starts(chunk(0, 1)), split=True))
    pace = model.paces.setdefault((options, shape), devices.Pace(width, capacity))
    if total > LONG_BATCH:
        compiler.release_memory()
    results: list[Any] = [np.empty((total, *a.shape[1:]), a.dtype) for a in jax.tree.leaves(blank)]

    def solve(start: int, end: int) -> None:
        given = chunk(start, end)
        found = kernel(shared, place(given, split=True))
        rows = _collect(given[1], capacity)
        for whole, part in zip(results, jax.tree.leaves(found), strict=True):
            whole[start:end] = np.asarray(part)[rows]

    bar = ProgressBar(total, progress)
    if mesh is None:
        workers = devices.core_count() if platform == "cpu" else 1
        devices.on_threads(solve, total, pace, workers, bar.advance)
    else:  # every process must cut the batch in the same places, so the pace is fixed
        for start in range(0, total, shares * capacity):
            end = min(start + shares * capacity, total)
            solve(start, end)
            bar.advance(end - start)
    for index in range(len(results)):  # one at a time, so that the whole is never held twice
        results[index] = jax.block_until_ready(jax.device_put(results[index]))
    return jax.tree.unflatten(jax.tree.structure(blank), results)


def _no_starts(chunk: tuple[Batch, np.ndarray]) -> tuple[Batch, np.ndarray]:
    return chunk[0], np.zeros_like(chunk[1])


def _deal(count: int, shares: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Which start fills each place of each device's chunk, and how many places are real."""
    counts = (count // shares + (np.arange(shares) < count % shares)).astype(np.int32)
    firsts = np.cumsum(counts) - counts
    return np.minimum(firsts[:, None] + np.arange(capacity), count - 1).ravel(), counts


def _collect(counts: np.ndarray, capacity: int) -> np.ndarray:
    """The places that hold real starts, in order."""
    return np.flatnonzero(np.arange(capacity) < counts[:, None])


def _traced(model: Model, options: Options, shape: Shape, shared: Inputs, batch: Batch) -> Solution:
    """Inside a transformation the batch has a known size, and is one chunk."""
    total, shares = len(batch.x), 1 if shape.mesh is None else shape.mesh.size
    each = math.ceil(total / shares)
    width = min(shape.width, 1 << (each - 1).bit_length())
    capacity = width * math.ceil(each / width)
    rows, counts = _deal(total, shares, capacity)
    found = _chunk(
        model,
        options,
        shape._replace(width=width),
        shared,
        (jax.tree.map(lambda a: a[rows], batch), counts),
    )
    return jax.tree.map(lambda a: a[_collect(counts, capacity)], found)


def _chunk(
    model: Model, options: Options, shape: Shape, shared: Inputs, chunk: tuple[Batch, Any]
) -> Solution:
    solve: Callable = partial(_on_one_device, model, options, shape)
    return (solve if shape.mesh is None else devices.over_mesh(solve, shape.mesh))(shared, chunk)


def _on_one_device(
    model: Model, options: Options, shape: Shape, shared: Inputs, chunk: tuple[Batch, Array]
) -> Solution:
    batch, counts = chunk
    frozen, frozen_batch = jax.lax.stop_gradient((shared, batch))

    def inputs_of(shared: Inputs, own: Batch) -> Inputs:
        data = [a if b is None else b for a, b in zip(shared.data, own.data, strict=True)]
        return shared._replace(
            data=data, limits=shared.limits if own.limits is None else own.limits
        )

    def job_of(own: Batch) -> Job:
        return model.job(options, inputs_of(frozen, own))

    attempts = lanes.solve_many(
        job_of, frozen_batch._replace(x=None), frozen_batch.x, counts[0], shape.width, shape.native
    )

    def finish(own: Batch, outcome: Any, tally: Any) -> Solution:
        return assemble(
            model, job_of(jax.lax.stop_gradient(own)), inputs_of(shared, own), outcome, tally
        )

    return jax.vmap(finish, in_axes=(0, -1, -1))(batch, attempts.outcome, attempts.tally)
