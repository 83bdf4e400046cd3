"""Share the chunks of a batch among the CPU's cores, or the devices of a mesh."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Chunk = TypeVar("Chunk")

SECONDS_PER_CHUNK = 0.3  # Ctrl-C waits for the chunks in hand
FIRST_CHUNK = 4  # in lane widths, before the rate is known


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pace:
    """How many starts to hand out at once. It is kept from call to call."""

    def __init__(self, width: int, capacity: int) -> None:
        self.width, self.capacity = width, capacity
        self.size = min(FIRST_CHUNK * width, capacity)

    def observe(self, count: int, seconds: float) -> None:
        affordable = int(count * SECONDS_PER_CHUNK / max(seconds, 1e-6))
        self.size = max(self.width, min(affordable, 8 * self.size, self.capacity))


def on_threads(
    solve: Callable[[int, int], None],
    total: int,
    pace: Pace,
    workers: int,
    report: Callable[[int], None],
) -> None:
    """Call `solve(start, end)` until all is covered. XLA gives a small kernel only one core."""
    lock, stop, handed_out = threading.Lock(), threading.Event(), 0
    x64 = jax.config.read("jax_enable_x64")  # a context manager's setting belongs to its thread

    def work() -> None:
        nonlocal handed_out
        while not stop.is_set():
            with lock:
                fair_share = max(-(-total // workers), pace.width)
                start, handed_out = handed_out, min(handed_out + min(pace.size, fair_share), total)
                end = handed_out
            if start == end:
                return
            began = time.perf_counter()
            with jax.enable_x64(x64):
                solve(start, end)
            with lock:
                pace.observe(end - start, time.perf_counter() - began)
                report(end - start)

    pool = ThreadPoolExecutor(workers)
    try:
        running = {pool.submit(work) for _ in range(workers)}
        while running:  # a wait with no timeout would not see Ctrl-C on every platform
            done, running = wait(running, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
    finally:
        stop.set()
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
