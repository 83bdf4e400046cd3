"""A schedule as machine code that XLA calls on a CPU.

A vector register holds a chunk of a buffer or, under `vmap`, one number from each of several calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax import ShapeDtypeStruct

from ...memory import release_memory
from ..module import Module
from ..renderer import Port
from ..schedule import Schedule
from . import llvm
from .handler import handler
from .listing import CpuListing
from .machine import Binary, Handler, handler_of
from .vectors import Vectors

LONGEST_CHUNK = 8  # a factorisation is in float64, of which no register holds more


@dataclass(frozen=True)
class Cpu:
    dtype: np.dtype
    """That of most of the numbers."""
    in_lanes: bool
    """It suits a call under `vmap`."""
    longest_block = 200  # LLVM's time grows faster than the length of a function

    @property
    def lanes(self) -> int:
        return self._register if self.in_lanes else 1

    @property
    def chunk(self) -> int:
        return 1 if self.in_lanes else min(self._register, LONGEST_CHUNK)

    @property
    def _register(self) -> int:
        return llvm.register_bytes() // self.dtype.itemsize

    @property
    def machine(self) -> tuple:
        return self.dtype, self.in_lanes, *llvm.processor()

    def build(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> Binary:
        module = Module(schedule, arguments, self.lanes, self.chunk, Vectors, self.dtype.itemsize)
        # It is one long list of calls, which LLVM would take long over and could not improve.
        module.define("run", CpuListing(module).parts(schedule.parts), effort="optnone")
        code = llvm.object_code(handler(module, arguments, results) + module.text())
        release_memory()
        return Binary(code, bytes(module.data), tuple(sorted(module.from_libm)))

    def load(self, binary: tuple, *_: Sequence[ShapeDtypeStruct]) -> Handler:
        return handler_of(Binary(*binary))
