"""A schedule as machine code that XLA calls on a CPU.

A vector register holds a chunk of a buffer or, under `vmap`, one number from each of several calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from ..module import Module
from ..renderer import Port
from ..schedule import Schedule
from ..slots import ALIGNMENT
from . import machine
from .handler import handler
from .listing import CpuListing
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
        return machine.register_bytes() // self.dtype.itemsize

    def code(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> "_Call":
        module = Module(schedule, arguments, self.lanes, self.chunk, Vectors, self.dtype.itemsize)
        # It is one long list of calls, which LLVM would take long over and could not improve.
        module.define("run", CpuListing(module).parts(schedule.parts), effort="optnone")
        text = handler(module, arguments, results) + module.text()
        return _Call(
            machine.compile_handler(text, module.data, module.from_libm), module.slots.size
        )


class _Call:
    """The machine code is freed with this object, which must outlive its calls."""

    def __init__(self, code: machine.Code, memory: int) -> None:
        self._code, self._memory = code, ShapeDtypeStruct((memory + ALIGNMENT,), np.uint8)

    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        return list(jax.ffi.ffi_call(self._code.name, [*results, self._memory])(*arrays))[:-1]

    def keep_for_good(self) -> None:
        self._code.keep_for_good()
