"""On a CPU, one worker takes the chunks of a sweep and the rows of a table in their order."""

import numpy as np

from .. import routines
from ..block import Block
from ..graph import Node
from ..listing import Listing
from ..schedule import Sweep
from ..tables import Routine


class CpuListing(Listing):
    def sweep(self, sweep: Sweep) -> list[str]:
        name = self.module.new_name("sweep")
        if sweep.size == 1:
            effort = "optnone" if sweep.is_rare else ""  # which compiles twice as fast
            lines = Block(self.module, sweep.blocks[0], cells=1).lines
            self.module.define(name, lines, effort=effort)
        else:
            self.module.define(name, self._over_chunks(name, sweep))
        return [f"call void @{name}(ptr %m, ptr %data)"]

    def calls(self, nodes: list[Node]) -> list[str]:
        lines = []
        for routine, counter, tables in self.by_routine(nodes):
            name, table = self.module.new_name("%table"), np.hstack(tables)
            lines += [
                *self.table(f"{name}.offset", counter, table),
                f"{name} = getelementptr i8, ptr %data, i32 {name}.offset",
                f"{name}.end = getelementptr i32, ptr {name}, i32 {table.shape[1]}",
                f"call void @{self._routine(routine)}(ptr %m, ptr {name}, ptr {name}.end)",
            ]
        return lines

    def _over_chunks(self, name: str, sweep: Sweep) -> list[str]:
        module = self.module
        body, *others = (Block(module, steps, module.chunk).lines for steps in sweep.blocks)
        if others:
            for place, lines in enumerate([body, *others]):
                module.define(f"{name}.{place}", lines, more=", i64 %i")
            places = range(len(sweep.blocks))
            body = [f"call void @{name}.{k}(ptr %m, ptr %data, i64 %i)" for k in places]
        return [
            "br label %chunk\nchunk:",
            "%i = phi i64 [0, %entry], [%next, %chunk]",
            *body,
            "%next = add i64 %i, 1",
            f"%is_last = icmp eq i64 %next, {sweep.size // module.chunk}",
            "br i1 %is_last, label %done, label %chunk\ndone:",
        ]

    def _routine(self, routine: Routine) -> str:
        """The name of its function of the memory, a table and that table's end."""
        if (name := routines.name_of(routine)) not in self.module.functions:
            self.module.functions[name] = "\n".join([
                f"define internal void @{name}(ptr %m, ptr %table, ptr %end) noinline nounwind {{",
                "entry:\nbr label %each\neach:",
                "%row = phi ptr [%table, %entry], [%next, %each.end]",
                *routines.row(self.module, routine),
                "br label %each.end\neach.end:",
                "%is_last = icmp eq ptr %next, %end",
                "br i1 %is_last, label %done, label %each\ndone:\nret void\n}",
            ])  # fmt: skip
        return name
