"""Take a batch through compiled lanes from Python, in chunks of one size, which compile once."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler import devices
from .._compiler.memory import release_memory
from .._compiler.target import Target
from . import options, sizes, threads
from .algorithm import Algorithm, Backend, Inputs
from .batches import Batch, Results
from .clock import Clock, Pace
from .lanes import Lanes, deal, lanes_for, solutions
from .slices import Slice, Slicer

LONG_BATCH = 100_000  # starts, whose results take about as much memory as compiling did
KERNEL_WEIGHT = 4  # the compiled size of a batch's kernel, in single solves


def solve(
    algorithm: Algorithm,
    batch: Batch,
    first: int,
    may_be_native: bool,
    results: Results,
    clock: Clock,
) -> None:
    """The solves from `first` on, on every core of the CPU, or on the default accelerator."""
    device, target = devices.default_device(), Target.default()
    is_cpu = target.is_this_cpu
    workers = devices.core_count() if is_cpu and algorithm.functions.can_be_batched else 1
    count = math.ceil((batch.size - first) / workers)
    most = sizes.power_of_two(count)
    # XLA takes half a second to compile the assembly. But the user's `aux`, and the matrices that a
    # fit keeps, may be too much for native code.
    functions = algorithm.functions
    assembles = is_cpu and functions.loss is None and not functions.parts.aux.results
    lanes = lanes_for(algorithm, batch, may_be_native, target, device, count, most, assembles)
    if lanes.backend == Backend.NATIVE:  # it shares a chunk among the cores itself
        workers = 1
    key = (_Kernel, device, batch.varies, lanes.backend, lanes.width, lanes.capacity)
    kernel = algorithm.kept(key, partial(_Kernel, algorithm, batch, lanes, is_cpu), KERNEL_WEIGHT)
    batch = batch._replace(shared=jax.device_put(batch.shared))

    def solve_chunk(start: int, end: int) -> None:
        asked = Slice(iterations=0) if start > 0 and clock.is_up() else Slice()
        found = kernel.run(batch, start, end, asked, clock, partial(results.show, start))
        results.store(start, end, found)

    if not kernel.is_compiled:  # here, and not in each thread while the pace is being measured
        kernel.run(batch, 0, min(batch.size, lanes.capacity), Slice(iterations=0), clock)
        kernel.is_compiled = True
    if is_cpu and batch.size > LONG_BATCH:
        release_memory()
    # Lanes idle at the end of each chunk. Short ones are for threads to share, or to end in time.
    is_paced = workers > 1 or clock.limit is not None
    pace = kernel.starts if is_paced else Pace(lanes.capacity, lanes.capacity)
    threads.on_threads(solve_chunk, range(first, batch.size), pace, workers, clock)


class _Kernel:
    def __init__(self, algorithm: Algorithm, batch: Batch, lanes: Lanes, is_cpu: bool) -> None:
        def with_solutions(shared: Inputs, own: Inputs, *given: Any) -> tuple:
            *assembled, states, progress = lanes.advance(shared, own, *given)
            found = assembled or [solutions(algorithm, shared, own, states, lanes.backend)]
            return *found, states, progress

        flags = (
            options.for_lanes() if lanes.backend == Backend.XLA else options.around_native_code()
        )
        self._slicer = Slicer(jax.jit(with_solutions, compiler_options=flags))
        blank = partial(algorithm.packing(batch.example()).blank, lanes.capacity)
        # An accelerator's would hold much memory, and takes no time to make again.
        self._blank = (
            cache(lambda: jax.device_put(blank())) if is_cpu else jax.jit(partial(blank, xp=jnp))
        )
        self._capacity, self.is_compiled = lanes.capacity, False
        self.starts = Pace(lanes.width, lanes.capacity)

    def run(
        self,
        batch: Batch,
        start: int,
        end: int,
        asked: Slice,
        clock: Clock,
        show: Callable[[int], None] | None = None,
    ) -> Any:
        if not end - start == self._capacity == batch.size:
            batch = batch.part(start + deal(end - start, 1, self._capacity)[0])
        given = (*batch, np.int32(end - start))
        return self._slicer.run(given, self._blank(), asked, clock, show)[0]
