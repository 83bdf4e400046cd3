"""A schedule's parts as lines in LLVM's language, for one group of lanes."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core.interface import BOOL, INDEX
from .graph import Node
from .module import Module
from .schedule import Part, Repeat, Sweep
from .tables import Routine


class Listing(ABC):
    """A target says how it goes through the chunks of a sweep, and the rows of a table."""

    wait: Sequence[str] = ()
    """Where several workers share the memory, the lines at which each waits for the others."""

    def __init__(self, module: Module) -> None:
        self.module = module

    @abstractmethod
    def sweep(self, sweep: Sweep) -> list[str]: ...

    @abstractmethod
    def calls(self, nodes: list[Node]) -> list[str]:
        """Fill those nodes, one after another."""

    def parts(self, parts: list[Part]) -> list[str]:
        lines = []
        for kind, group in itertools.groupby(parts, type):
            own: Any = list(group)
            if kind is Node:
                lines += self.calls(own)
            else:
                each = self.sweep if kind is Sweep else self.repeat
                lines += [line for part in own for line in each(part)]
        return lines

    def repeat(self, repeat: Repeat) -> list[str]:
        name = self.module.new_name("loop")
        return [
            f"br label %{name}\n{name}:",
            *self._in_every_lane(f"%{name}.going", BOOL, repeat.going),
            self.module.single.any_of(f"%{name}.any", f"%{name}.going"),
            f"br i1 %{name}.any, label %{name}.body, label %{name}.end\n{name}.body:",
            *self.parts(repeat.body),
            f"br label %{name}\n{name}.end:",
        ]

    def by_routine(self, nodes: list[Node]) -> Iterator[tuple[Routine, Node | None, list]]:
        """Each run of calls of one routine, the counter of its passes, and its addressed tables."""
        addresses = self.module.slots.addresses
        calls = [
            (routine, node.operands[0] if len(table) > 1 else None, addresses(table, node))
            for node in nodes
            for routine, table in node.detail
        ]
        for (routine, counter), same in itertools.groupby(calls, lambda call: call[:2]):
            yield routine, counter, [call[2] for call in same]

    def table(self, name: str, counter: Node | None, table: np.ndarray) -> list[str]:
        """Lines that define `name`: the offset, in the data, of the table's words for this pass."""
        start = self.module.table(table)
        if counter is None:
            return [f"{name} = add i32 {start}, 0"]
        return [  # the lanes that go on are all at the same pass, and the others at 0
            *self._in_every_lane(f"{name}.passes", INDEX, counter),
            self.module.single.largest(f"{name}.pass", INDEX, f"{name}.passes"),
            f"{name}.skipped = mul i32 {name}.pass, {4 * table.shape[1]}",
            f"{name} = add i32 {start}, {name}.skipped",
        ]

    def _in_every_lane(self, name: str, dtype: np.dtype, node: Node) -> list[str]:
        """Every worker reads it before any goes on to change it."""
        module, offset = self.module, self.module.slots.offsets[node]
        return [
            f"{name}.p = getelementptr i8, ptr {module.base(node)}, i64 {offset}",
            module.single.load_cell(name, dtype, f"{name}.p"),
            *self.wait,
        ]
