"""The two shapes of a kernel: a thread for each call, or a team of workers for each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import numpy as np
from jax import Array, ShapeDtypeStruct

from ...core.interface import Unsuited
from ..graph import TooLarge
from ..renderer import Port
from ..schedule import Schedule
from . import launch, ptx, thread
from .kernel import Kernel
from .team import team_kernel

MOST_THREADS = 2**19  # in the grid of teams: twice what the largest GPUs hold, to even out the load


class Broken(Unsuited):
    """A kernel that should have worked could not be built, or launched, or gave a wrong answer."""


@dataclass(frozen=True)
class Thread:
    """For a function that is written out."""

    device: Any
    """Where the kernel is tried at once, so that a failure does not wait for the user's program.
    `None` only builds it."""
    lanes, chunk, longest_block = 1, 1, 4 * thread.LONG

    def code(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> "_Call":
        kernel = thread.thread_kernel(schedule, arguments, results)
        return _Call(kernel, ptx.MOST_BLOCKS).tried(self.device, arguments, results)

    def __str__(self) -> str:
        return "a thread for each solve"


@dataclass(frozen=True)
class Team:
    """For a function with loops."""

    device: Any
    lanes: int
    workers: int
    most_scratch: int
    """In bytes, however many calls there are."""
    chunk, longest_block = 1, math.inf  # blocks of a sweep would pass on one cell for all workers

    def code(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> "_Call":
        kernel = team_kernel(schedule, arguments, results, self.lanes, self.workers)
        if kernel.scratch > self.most_scratch:
            raise TooLarge("the arrays are too large for the device's memory")
        most_blocks = min(self.most_scratch // kernel.scratch, MOST_THREADS // kernel.threads)
        return _Call(kernel, most_blocks).tried(self.device, arguments, results)

    def __str__(self) -> str:
        return f"a team of {self.workers} threads for each solve"


class _Call:
    def __init__(self, kernel: Kernel, most_blocks: int) -> None:
        self._kernel, self._most_blocks = kernel, most_blocks
        with failing_as("built"):
            self._ptx = ptx.ptx(kernel)

    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        return self._first(results[0].shape[0], arrays, results)

    def keep_for_good(self) -> None:
        """XLA's program holds the PTX."""

    def tried(self, device: Any, arguments: Sequence[Port], results: Sequence[Port]) -> "_Call":
        """Launch it for no call. The driver keeps what it compiles, for the real launch."""
        if device is not None:
            blank = [np.zeros((1, size), node.dtype) for node, size in arguments]
            shapes = [ShapeDtypeStruct((1, size), node.dtype) for node, size in results]
            with failing_as("launched"), alone_on(device):
                jax.block_until_ready(jax.jit(lambda blank: self._first(0, blank, shapes))(blank))
        return self

    def _first(
        self, calls: int, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]
    ) -> list[Array]:
        """Make only so many of the calls."""
        kernel = self._kernel
        blocks = max(1, min(-(-calls // kernel.calls), self._most_blocks))
        counts = np.array([calls, *(len(a) for a in arrays)], np.int32)
        scratch = ShapeDtypeStruct((blocks, max(1, kernel.scratch)), np.uint8)
        given: list[Any] = [kernel.data, counts, *(a.T for a in arrays)]
        wanted = [*(ShapeDtypeStruct(a.shape[::-1], a.dtype) for a in results), scratch]
        return [a.T for a in launch.launch(kernel, self._ptx, blocks, given, wanted)[:-1]]


@contextmanager
def failing_as(done: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, OSError, RuntimeError) as error:  # LLVM's and XLA's are the last kind
        raise Broken(f"the GPU's kernel could not be {done} ({error!s:.300})") from error


@contextmanager
def alone_on(device: Any) -> Iterator[None]:
    """Run at once on that device, even while a program for a mesh is being lowered."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with jax.core.eval_context(), jax.set_mesh(None), no_mesh, jax.default_device(device):
        with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
            yield
