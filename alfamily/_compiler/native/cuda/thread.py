"""A kernel in which each thread takes one call of a function that is written out.

Its numbers are in registers as far as they fit. Those that are only kept for later would crowd them
out, and the assembler's time grows faster than the length of a function. So each loop or branch at
the two levels inside an outermost loop is a function of its own, and so is a long sweep.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .. import routines
from ..block import Block
from ..graph import OWN, RANK_SHIFT, Node
from ..listing import Listing
from ..renderer import Port
from ..schedule import Repeat, Schedule, Sweep
from ..tables import Routine
from .frame import ThreadMemory
from .kernel import Kernel, crossings, head, launch_bounds, row_function

THREADS = 64  # in a block, which holds its registers until its slowest call has ended
# A sweep of about so many steps has more numbers alive than a thread has registers. One that seldom
# runs loses little by being a function, and is one at half that length.
LONGEST_BLOCK = 3000


def thread_kernel(schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]) -> Kernel:
    module = ThreadMemory(schedule, arguments)
    listing = _Listing(module)

    def crossing(ports: Sequence[Port], are_arguments: bool) -> list[str]:
        lines = []
        for each in crossings(module, ports, are_arguments):
            lines += each.finding
            for k in range(each.port.size):
                lines += each.entry(module, f"{each.array}.{k}", k)
        return lines

    body = [
        "%thread = call i64 @thread()\n%block = call i64 @block()",
        f"%first = mul i64 %block, {THREADS}",
        "%call = add i64 %first, %thread\n%is_real = icmp slt i64 %call, %calls",
        "br i1 %is_real, label %real, label %end\nreal:",
        *listing.constants(),
        *crossing(arguments, are_arguments=True),
        *listing.parts(schedule.parts),
        *crossing(results, are_arguments=False),
        "br label %end\nend:\nret void\n}",
    ]
    frame = module.lay_out()
    listing.define_functions()
    memory = [f"%m = alloca [{frame} x i8], align 8", *module.pointers("solve")]
    lines = [module.text(), *head(arguments, results), *memory, *body, launch_bounds(THREADS)]
    nothing = np.zeros(1, np.int32)
    return Kernel("\n".join(lines), tuple(module.from_libm), nothing, THREADS, THREADS, 0)


class _Listing(Listing):
    module: ThreadMemory

    def __init__(self, module: ThreadMemory) -> None:
        super().__init__(module)
        self._depth = 0
        self._bodies: dict[str, list[str]] = {}
        self._rows: dict[str, list[tuple[Node, int]]] = {}

    def constants(self) -> list[str]:
        own, lines = self.module.single, []
        for node in self.module.slots.constants:
            place, finding = self._place(node, 0)
            lines += [finding, own.store(own.constant(node), node.dtype, place)]
        return lines

    def sweep(self, sweep: Sweep) -> list[str]:
        assert sweep.size == 1
        (steps,), prefix = sweep.blocks, f"%{self.module.new_name('sweep')}."

        def listed() -> list[str]:
            return Block(self.module, steps, 1, prefix).lines

        is_long = len(steps) >= (LONGEST_BLOCK // 2 if sweep.is_rare else LONGEST_BLOCK)
        return self._apart(listed) if is_long else listed()

    def repeat(self, repeat: Repeat) -> list[str]:
        self._depth += 1
        listed = partial(super().repeat, repeat)
        lines = self._apart(listed) if self._depth in (2, 3) else listed()
        self._depth -= 1
        return lines

    def calls(self, nodes: list[Node]) -> list[str]:
        """Each row is written out too. They only copy, take and put."""
        lines = []
        for node in nodes:
            owners = {owner.rank: owner for owner in node.operands} | {OWN >> RANK_SHIFT: node}
            for routine, table in node.detail:
                cells = [
                    (owners[cell >> RANK_SHIFT], cell % OWN) for cell in table.ravel().tolist()
                ]
                length = routines.row_length(routine)
                assert length is not None
                for start in range(0, len(cells), length):
                    each = self._copy if routine.kind == "copy" else self._indexed
                    lines += each(routine, cells[start : start + length])
        return lines

    def define_functions(self) -> None:
        module = self.module
        for name, lines in self._bodies.items():
            module.functions[name] = "\n".join([
                f"define internal void @{name}(ptr addrspace(5) noalias %frame) noinline nounwind",
                "{\nentry:\n%m = addrspacecast ptr addrspace(5) %frame to ptr",
                *module.pointers(name),
                *lines,
                "ret void\n}",
            ])  # fmt: skip
        for name, cells in self._rows.items():
            words = (module.in_frame(a) + k * module.single.size(a.dtype) for a, k in cells)
            listed = ", ".join(f"i32 {word}" for word in words)
            module.functions[name] = f"@{name} = private constant [{len(cells)} x i32] [{listed}]"

    def _apart(self, listed: Callable[[], list[str]]) -> list[str]:
        """Make those lines a function."""
        module = self.module
        caller, name = module.function, module.new_name("part")
        module.function = name
        self._bodies[name], module.function = listed(), caller
        return [
            f"%{name}.frame = addrspacecast ptr %m to ptr addrspace(5)",
            f"call void @{name}(ptr addrspace(5) %{name}.frame)",
        ]

    def _copy(self, routine: Routine, cells: list[tuple[Node, int]]) -> list[str]:
        own, (target, source) = self.module.single, cells
        place, finding = self._place(*target)
        if source[0].value is not None:
            return [finding, own.store(own.constant(source[0]), routine.dtype, place)]
        origin, found = self._place(*source)
        loading = own.load(f"{origin}.number", routine.dtype, origin)
        return [found, loading, finding, own.store(f"{origin}.number", routine.dtype, place)]

    def _indexed(self, routine: Routine, cells: list[tuple[Node, int]]) -> list[str]:
        for node, _ in cells:
            self.module.share(node)
        self._rows[row := self.module.new_name("row")] = cells
        return [f"call void @{row_function(self.module, routine)}(ptr %m, ptr @{row})"]

    def _place(self, node: Node, position: int) -> tuple[str, str]:
        """A pointer to that cell, and the line that defines it."""
        module, name = self.module, self.module.new_name("%cell")
        offset = module.slots.offsets[module.home(node)] + position * module.single.size(node.dtype)
        return name, f"{name} = getelementptr i8, ptr {module.base(node)}, i64 {offset}"
