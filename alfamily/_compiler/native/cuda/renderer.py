"""The two shapes of a kernel: a thread for each call, or a team of workers for each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Binary(NamedTuple):
    ptx: str
    most_blocks: int
    kernel: tuple
    """The fields of a `Kernel`."""


@dataclass(frozen=True)
class _Shape:
    device: Device | None
    """Where the kernel is tried at once, so that a failure does not wait for the user's program.
    `None` only builds it."""

    @property
    def machine(self) -> tuple:
        return self._capability, *(value for key, value in vars(self).items() if key != "device")

    def load(
        self,
        binary: tuple,
        arguments: Sequence[ShapeDtypeStruct],
        results: Sequence[ShapeDtypeStruct],
    ) -> "_Call":
        call = _Call(Binary(*binary))
        if self.device is not None:
            call.try_on(self.device, arguments, results)
        return call

    @property
    def _capability(self) -> int:
        return ptx.AMPERE if self.device is None else devices.compute_capability(self.device)

    def _binary(self, kernel: Kernel, most_blocks: int) -> Binary:
        with failing_as("built"):
            return Binary(ptx.ptx(kernel, self._capability), most_blocks, kernel)


@dataclass(frozen=True)
class Thread(_Shape):
    """For a function that is written out."""

    lanes, chunk, longest_block = 1, 1, thread.LONGEST_BLOCK

    def build(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> Binary:
        return self._binary(thread.thread_kernel(schedule, arguments, results), ptx.MOST_BLOCKS)

    def __str__(self) -> str:
        return "a thread for each solve"


@dataclass(frozen=True)
class Team(_Shape):
    """For a function with loops."""

    lanes: int
    workers: int
    registers: int
    """The most that a worker may have."""
    most_scratch: int
    """In bytes, however many calls there are."""
    chunk, longest_block = 1, math.inf  # blocks of a sweep would pass on one cell for all workers

    def build(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> Binary:
        kernel = team_kernel(schedule, arguments, results, self.lanes, self.workers, self.registers)
        if kernel.scratch > self.most_scratch:
            raise TooLarge("the arrays are too large for the device's memory")
        most_blocks = min(self.most_scratch // kernel.scratch, MOST_THREADS // kernel.threads)
        return self._binary(kernel, most_blocks)

    def __str__(self) -> str:
        return f"a team of {self.workers} threads for each solve"


class _Call:
    def __init__(self, binary: Binary) -> None:
        self._ptx, self._most_blocks = binary.ptx, binary.most_blocks
        self._kernel = Kernel(*binary.kernel)

    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        return self._first(results[0].shape[0], arrays, results)

    def keep_for_good(self) -> None:
        """XLA's program holds the PTX."""

    def try_on(
        self,
        device: Device,
        arguments: Sequence[ShapeDtypeStruct],
        results: Sequence[ShapeDtypeStruct],
    ) -> None:
        """Launch it for no call. The driver keeps what it compiles, for the real launch."""
        blank = [np.zeros(a.shape, a.dtype) for a in arguments]
        with failing_as("launched"), alone_on(device):
            jax.block_until_ready(jax.jit(lambda blank: self._first(0, blank, results))(blank))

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
