"""A kernel in LLVM's language, and how it reads its arguments and writes its results.

It is `@solve(data, counts, *arguments, *results, scratch)`. An argument or a result has a column
for each call, so that neighbouring threads touch neighbouring words. `counts` has the number of
calls, and then each argument's number of columns, which is 1 if the calls share it. So one text
serves a batch of any size.

The text calls five functions that it does not define: `@thread()`, `@block()` and `@blocks()`, for
its place in the grid; `@barrier()`; and `@rough_reciprocal(float)`, which is right to one unit in
the last place. With other definitions, the tests run it on a CPU.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import routines
from ..graph import TooLarge
from ..module import Module
from ..renderer import Port
from ..tables import Routine

MOST_PARAMETERS = 512  # pointers, which fill the 4 KiB that CUDA allows
MOST_REGISTERS = 255  # for a thread


class Kernel(NamedTuple):
    text: str
    from_libm: tuple[str, ...]
    data: np.ndarray
    """32-bit words."""
    threads: int
    """In a block."""
    calls: int
    """How many a block takes at once."""
    scratch: int
    """The bytes that a block works in. A block that has any goes on to further calls."""


def head(arguments: Sequence[Port], results: Sequence[Port]) -> list[str]:
    """The start of `@solve`. It defines `%calls`."""
    names = [f"%argument{k}" for k in range(len(arguments))]
    names = ["%data", "%counts", *names, *(f"%result{k}" for k in range(len(results))), "%scratch"]
    if len(names) > MOST_PARAMETERS:
        raise TooLarge(f"a GPU's kernel takes at most {MOST_PARAMETERS} arrays")
    listed = ", ".join(f"ptr {name}" for name in names)
    return [
        f"define ptx_kernel void @solve({listed}) convergent nounwind {{\nentry:",
        *_count("%calls", 0),
    ]


class Crossing(NamedTuple):
    """Between one call's column of an array, and a buffer in the memory."""

    array: str
    port: Port
    is_argument: bool
    finding: list[str]
    """The lines that find the column of `%call`."""

    def entry(self, module: Module, name: str, k: int | str) -> list[str]:
        node, own = self.port.node, module.single
        scalar, offset = own.scalar(node.dtype), module.slots.offsets[node]
        lines = [
            f"{name}.k = mul i64 {k}, {self.array}.columns",
            f"{name}.outside = getelementptr {scalar}, ptr {self.array}.column, i64 {name}.k",
            f"{name}.buffer = getelementptr i8, ptr {module.base(node)}, i64 {offset}",
            f"{name}.cell = getelementptr [{own.width} x {scalar}], ptr {name}.buffer, i64 {k}",
        ]
        if self.is_argument:
            lines.append(f"{name} = load {scalar}, ptr {name}.outside, !invariant.load !{{}}")
            return [*lines, own.store(name, node.dtype, f"{name}.cell")]
        lines.append(own.load(name, node.dtype, f"{name}.cell"))
        return [*lines, f"store {scalar} {name}, ptr {name}.outside"]


def crossings(module: Module, ports: Sequence[Port], are_arguments: bool) -> list[Crossing]:
    """A lane beyond the last call repeats that one."""
    found = []
    for place, port in enumerate(ports):
        array = f"%{'argument' if are_arguments else 'result'}{place}"
        scalar = module.single.scalar(port.node.dtype)
        finding = [
            *_count(f"{array}.columns", 1 + place if are_arguments else 0),
            f"{array}.last = sub i64 {array}.columns, 1",
            f"{array}.is_own = icmp slt i64 %call, {array}.last",
            f"{array}.which = select i1 {array}.is_own, i64 %call, i64 {array}.last",
            f"{array}.column = getelementptr {scalar}, ptr {array}, i64 {array}.which",
        ]
        found.append(Crossing(array, port, are_arguments, finding))
    return found


def _count(name: str, place: int) -> list[str]:
    """It is read where it is needed. Or all that follows from it would be kept through the call."""
    return [
        f"{name}.p = getelementptr i32, ptr %counts, i64 {place}",
        f"{name}.w = load volatile i32, ptr {name}.p",
        f"{name} = zext i32 {name}.w to i64",
    ]


def launch_bounds(threads: int, registers: int = MOST_REGISTERS) -> str:
    """The most threads in a block, and the most registers that the assembler may give each."""
    return (
        "!nvvm.annotations = !{!0, !1}\n"
        f'!0 = !{{ptr @solve, !"maxntidx", i32 {threads}}}\n'
        f'!1 = !{{ptr @solve, !"maxnreg", i32 {registers}}}'
    )


def row_function(module: Module, routine: Routine) -> str:
    """The name of the function that does one row of a table: `@name(memory, row)`."""
    if (name := f"{routines.name_of(routine)}.row") not in module.functions:
        module.functions[name] = "\n".join([
            f"define internal void @{name}(ptr %m, ptr %row) alwaysinline nounwind {{",
            f"entry:\n{own_lane(module)}\nbr label %each\neach:",
            *routines.row(module, routine),
            "ret void\n}",
        ])  # fmt: skip
    return name


def own_lane(module: Module) -> str:
    """Lines that define `%lane` and `%worker`. Neighbouring threads have neighbouring lanes."""
    return (
        "%thread = call i64 @thread()\n"
        f"%lane = urem i64 %thread, {module.lanes}\n%worker = udiv i64 %thread, {module.lanes}"
    )
