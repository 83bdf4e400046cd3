"""A kernel in which a block takes a few calls in lanes, and several workers share each lane.

The workers share out the cells of each sweep and the rows of each level, and then wait for each
other. The memory is the block's part of the scratch array, where a cell has a number for each lane.
"""

from collections.abc import Sequence

import numpy as np

from .. import routines
from ..block import Block
from ..graph import Node
from ..listing import Listing
from ..module import Module
from ..renderer import Port
from ..schedule import Schedule, Sweep
from ..tables import Routine
from .kernel import Kernel, crossings, head, launch_bounds, own_lane, row_function
from .levels import Spare, levels
from .scalars import Scalars

LINE = 128  # bytes, of a GPU's cache

_DOUBLE = np.dtype(np.float64)
_WAIT = "call void @barrier()"
_ROLLED = '!2 = distinct !{!2, !{!"llvm.loop.unroll.disable"}}'
_MEMORY = "ptr addrspace(1) %m.global, ptr addrspace(1) %data.global"


def team_kernel(
    schedule: Schedule,
    arguments: Sequence[Port],
    results: Sequence[Port],
    lanes: int,
    workers: int,
    registers: int,
) -> Kernel:
    module = Module(schedule, arguments, lanes, 1, Scalars, truth_bytes=4)
    listing, threads = _Listing(module, workers), lanes * workers

    def crossing(ports: Sequence[Port], are_arguments: bool) -> list[str]:
        lines = []
        for each in crossings(module, ports, are_arguments):
            entry = each.entry(module, f"{each.array}.entry", k := f"{each.array}.k")
            lines += [*each.finding, *_loop(k, "%worker", each.port.size, workers, entry)]
        return [*lines, _WAIT]

    constant = [
        routines.word("%constant", "%data", "%word"),
        "%constant.cell = getelementptr i32, ptr %m, i64 %word",
        "store i32 %constant.w, ptr %constant.cell",
    ]
    group = [
        "%call = add i64 %group, %lane",
        *crossing(arguments, are_arguments=True),
        listing.function("run", listing.parts(schedule.parts)),
        *crossing(results, are_arguments=False),
    ]
    body = [
        own_lane(module),
        "%block = call i64 @block()\n%blocks = call i64 @blocks()",
        f"%m = getelementptr [{listing.size} x i8], ptr %scratch, i64 %block",
        "%m.global = addrspacecast ptr %m to ptr addrspace(1)",
        "%data.global = addrspacecast ptr %data to ptr addrspace(1)",
        *_loop("%word", "%thread", module.constant_bytes // 4, threads, constant),
        *listing.spare_constants(),
        f"%first = mul i64 %block, {lanes}\n%stride = mul i64 %blocks, {lanes}",
        *_loop("%group", "%first", "%calls", "%stride", group),
        "ret void\n}",
        launch_bounds(threads, registers),
        _ROLLED,
    ]
    text = "\n".join([module.text(), *head(arguments, results), *body])
    data = np.frombuffer(module.data + bytes(4), np.int32)  # an array must not be empty
    return Kernel(text, tuple(module.from_libm), data, threads, lanes, listing.size)


class _Listing(Listing):
    wait = (_WAIT,)

    def __init__(self, module: Module, workers: int) -> None:
        super().__init__(module)
        self._workers, cell = workers, module.lanes * _DOUBLE.itemsize
        cells = module.slots.size + -module.slots.size % LINE + cell * np.arange(3 + 4 * workers)
        self._spare = Spare(cells[0], cells[1], *np.split(cells[2:-1], 2))
        self.size = int(cells[-1] + -cells[-1] % LINE)
        """The bytes of a block's memory."""

    def spare_constants(self) -> list[str]:
        """Every worker writes the same."""
        cells = {"0.0": self._spare.zero, "-1.0": self._spare.minus_one}
        return [
            f"%spare{cell} = getelementptr i8, ptr %m, i64 {cell}\n"
            + self.module.single.store(number, _DOUBLE, f"%spare{cell}")
            for number, cell in cells.items()
        ]

    def sweep(self, sweep: Sweep) -> list[str]:
        block = Block(self.module, sweep.blocks[0], cells=1).lines
        lines = _loop("%i", "%worker", sweep.size, self._workers, block)
        return [self.function(self.module.new_name("sweep"), lines), _WAIT]

    def calls(self, nodes: list[Node]) -> list[str]:
        return [
            line
            for routine, counter, tables in self.by_routine(nodes)
            for table in ([np.hstack(tables)] if routines.names_all_cells(routine) else tables)
            for line in self._call(routine, counter, table)
        ]

    def function(self, name: str, lines: list[str], more: str = "") -> str:
        """Define one of the memory, the data and any `more`. Returns a call with none more.

        No pointer is `noalias`, which would let LLVM move a read across a barrier.
        """
        self.module.functions[name] = "\n".join([
            f"define internal void @{name}({_MEMORY}{more}) convergent noinline nounwind {{",
            f"entry:\n{own_lane(self.module)}",
            "%m = addrspacecast ptr addrspace(1) %m.global to ptr",
            "%data = addrspacecast ptr addrspace(1) %data.global to ptr",
            *lines,
            "ret void\n}",
        ])  # fmt: skip
        return f"call void @{name}({_MEMORY})"

    def _call(self, routine: Routine, counter: Node | None, table: np.ndarray) -> list[str]:
        module, found = self.module, levels(routine, table, self._workers, self._spare)
        name = module.new_name("%table")
        starts = 0 if routines.row_length(routine) else module.table(found.starts)
        return [
            *self.table(name, counter, found.table),
            f"call void @{self._routine(routine)}({_MEMORY}, i32 {name}, "
            f"i32 {starts}, i32 {module.table(found.bounds)}, i64 {found.bounds.size - 1})",
        ]

    def _routine(self, routine: Routine) -> str:
        """The name of its function. It is given the offsets of the table, starts and bounds."""
        if (name := routines.name_of(routine)) in self.module.functions:
            return name
        length = routines.row_length(routine)
        row = [
            f"%start = mul i64 %r, {length}"
            if length
            else routines.word("%start", "%starts", "%r"),
            "%row = getelementptr i32, ptr %table, i64 %start",
            f"call void @{row_function(self.module, routine)}(ptr %m, ptr %row)",
        ]
        level = [
            "%bound = getelementptr i32, ptr %bounds, i64 %level",
            routines.word("%begin", "%bound", 0),
            routines.word("%end", "%bound", 1),
            "%own = add i64 %begin, %worker",
            *_loop("%r", "%own", "%end", self._workers, row),
            _WAIT,
        ]
        lines = [
            "%table = getelementptr i8, ptr %data, i32 %table.offset",
            "%starts = getelementptr i8, ptr %data, i32 %starts.offset",
            "%bounds = getelementptr i8, ptr %data, i32 %bounds.offset",
            *_loop("%level", 0, "%levels", 1, level),
        ]
        more = ", i32 %table.offset, i32 %starts.offset, i32 %bounds.offset, i64 %levels"
        self.function(name, lines, more)
        return name


def _loop(
    name: str, first: int | str, end: int | str, step: int | str, body: list[str]
) -> list[str]:
    """`for name in range(first, end, step)`. Unrolled, it would take far longer to build."""
    label = name[1:]
    return [
        f"br label {name}.before\n{label}.before:\nbr label {name}.test\n{label}.test:",
        f"{name} = phi i64 [{first}, {name}.before], [{name}.next, {name}.step]",
        f"{name}.goes_on = icmp slt i64 {name}, {end}",
        f"br i1 {name}.goes_on, label {name}.body, label {name}.after\n{label}.body:",
        *body,
        f"br label {name}.step\n{label}.step:\n{name}.next = add nsw i64 {name}, {step}",
        f"br label {name}.test, !llvm.loop !2\n{label}.after:",
    ]
