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

from ... import devices
from ...core.interface import Unsuited
from ...devices import Device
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

    device: Device | None
    """Where the kernel is tried at once, so that a failure does not wait for the user's program.
    `None` only builds it."""
    lanes, chunk, longest_block = 1, 1, thread.LONGEST_BLOCK

    def code(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> "_Call":
        kernel = thread.thread_kernel(schedule, arguments, results)
        return _Call(kernel, ptx.MOST_BLOCKS, self.device).tried(arguments, results)

    def __str__(self) -> str:
        return "a thread for each solve"


@dataclass(frozen=True)
class Team:
    """For a function with loops."""

    device: Device | None
    lanes: int
    workers: int
    registers: int
    """The most that a worker may have."""
    most_scratch: int
    """In bytes, however many calls there are."""
    chunk, longest_block = 1, math.inf  # blocks of a sweep would pass on one cell for all workers

    def code(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> "_Call":
        kernel = team_kernel(schedule, arguments, results, self.lanes, self.workers, self.registers)
        if kernel.scratch > self.most_scratch:
            raise TooLarge("the arrays are too large for the device's memory")
        most_blocks = min(self.most_scratch // kernel.scratch, MOST_THREADS // kernel.threads)
        return _Call(kernel, most_blocks, self.device).tried(arguments, results)

    def __str__(self) -> str:
        return f"a team of {self.workers} threads for each solve"


class _Call:
    def __init__(self, kernel: Kernel, most_blocks: int, device: Device | None) -> None:
        self._kernel, self._most_blocks, self._device = kernel, most_blocks, device
        capability = ptx.AMPERE if device is None else devices.compute_capability(device)
        with failing_as("built"):
            self._ptx = ptx.ptx(kernel, capability)

    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        return self._first(results[0].shape[0], arrays, results)

    def keep_for_good(self) -> None:
        """XLA's program holds the PTX."""

    def tried(self, arguments: Sequence[Port], results: Sequence[Port]) -> "_Call":
        """Launch it for no call. The driver keeps what it compiles, for the real launch."""
        if self._device is not None:
            blank = [np.zeros((1, size), node.dtype) for node, size in arguments]
            shapes = [ShapeDtypeStruct((1, size), node.dtype) for node, size in results]
            with failing_as("launched"), alone_on(self._device):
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
def alone_on(device: Device) -> Iterator[None]:
    """Run at once on that device, even while a program for a mesh is being lowered."""
    with (
        jax.core.eval_context(),
        jax.set_mesh(None),
        jax.default_device(device),
        jax.debug_nans(False),  # the results of no call are rubbish
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield
