"""Share the chunks of a batch among the CPU's cores, or the devices of a mesh."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .clock import Clock, Pace

SECONDS_PER_CHUNK = 0.3


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(
    solve: Callable[[int, int], None], starts: range, pace: Pace, workers: int, clock: Clock
) -> None:
    """Call `solve(start, end)` until all is covered. XLA gives a small kernel only one core."""
    lock, handed_out = threading.Lock(), starts.start
    fair_share = max(-(-len(starts) // workers), pace.within(0))
    x64 = jax.config.read("jax_enable_x64")  # a context manager's setting belongs to its thread

    def work() -> None:
        nonlocal handed_out
        while not clock.is_abandoned:
            with lock:
                size = min(pace.within(SECONDS_PER_CHUNK), fair_share)
                start, handed_out = handed_out, min(handed_out + size, starts.stop)
                end = handed_out
            if start == end:
                return
            began = time.perf_counter()
            with jax.enable_x64(x64):
                solve(start, end)
            pace.observe(end - start, time.perf_counter() - began)

    pool = ThreadPoolExecutor(workers)
    try:
        running = {pool.submit(work) for _ in range(workers)}
        while running:  # a wait with no timeout would not see Ctrl-C on every platform
            done, running = wait(running, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
    finally:
        clock.is_abandoned = True
        pool.shutdown(wait=False)


def over_mesh(function: Callable, mesh: Mesh) -> Callable:
    """`function(shared, split)` on each device, with its own part of the leading axis of `split`.

    Every device, and so every process, receives the whole result.
    """
    axes = mesh.axis_names

    def on_device(shared: Any, split: Any) -> Any:
        return jax.tree.map(
            lambda part: jax.lax.all_gather(part, axes, tiled=True), function(shared, split)
        )

    specs = (PartitionSpec(), PartitionSpec(axes))
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )


def with_automatic_axes(mesh: Any) -> Mesh:
    """The same devices, with no sharding in the arrays' types for the kernel to keep track of."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r:.100}.")
    return Mesh(
        mesh.devices,
        mesh.axis_names,
        axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names),
    )


def place(tree: Any, mesh: Mesh, split: bool) -> Any:
    """Host arrays, which every process holds alike, as arrays on the whole mesh."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())

    def put(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return leaf
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(put, tree)
