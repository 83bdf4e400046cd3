"""Some steps of a sweep in LLVM's language, for the chunk whose number is `%i`."""

import numpy as np

from .graph import Node
from .module import Module
from .routines import word
from .schedule import Assign, reads


class Block:
    def __init__(
        self, module: Module, steps: list[Node | Assign], cells: int, prefix: str = "%v"
    ) -> None:
        """`cells` is how many each instruction takes. Its names start with the `prefix`."""
        self._prefix = prefix
        self._module, self._slots, self._cells = module, module.slots, cells
        self._own = module.instructions(cells * module.lanes)
        self._values: dict[Node, str] = {}
        self._bases: dict[tuple, str] = {}
        self.lines: list[str] = []
        for step in steps:
            if isinstance(step, Assign) and module.lanes == 1:  # a loop runs only if its lane does
                step = step._replace(mask=None)
            self._take(step)

    def _take(self, step: Node | Assign) -> None:
        own, given = self._own, list(map(self._read, reads(step)))
        name = self._new_name()
        if isinstance(step, Node):
            self.lines.append(own.compute(name, step, given))
        elif step.mask is None:
            name = given[0]
        else:
            self.lines.append(own.select(name, step.target.dtype, given[1], given[0], given[2]))
        target = step if isinstance(step, Node) else step.target
        self._values[target] = name
        if target in self._slots.offsets:
            place = self._place(target)
            self.lines.append(own.store(name, target.dtype, place, isinstance(step, Assign)))

    def _read(self, node: Node) -> str:
        if node.value is not None:
            return self._own.constant(node)
        if (node := self._module.home(node)) not in self._values:
            repeats = node.detail.repeats if node.operation == "view" else node.size == 1
            place = self._place(node)
            name = self._values[node] = self._new_name()
            self.lines.append(self._own.load(name, node.dtype, place, repeats and self._cells > 1))
        return self._values[node]

    def _place(self, node: Node) -> str:
        """A pointer to the node's number, or to its chunk."""
        base = self._module.base(node)
        if node.operation == "view":
            starts = self._slots.addresses(node.detail.starts, node)
            offset = starts[0]
            if node.size > 1:
                base = self._shifted_by(starts - offset)
        else:
            offset = self._slots.offsets[node]
            if node.size > 1 and node not in self._slots.one_chunk:
                base = self._in_steps_of(self._own.size(node.dtype) * self._own.width)
        self.lines.append(
            f"{(name := self._new_name())} = getelementptr i8, ptr {base}, i64 {offset}"
        )
        return name

    def _in_steps_of(self, step: int) -> str:
        if (key := ("step", step)) not in self._bases:
            name = self._bases[key] = self._new_name()
            self.lines.append(f"{name} = getelementptr [{step} x i8], ptr %m, i64 %i")
        return self._bases[key]

    def _shifted_by(self, shifts: np.ndarray) -> str:
        if shifts[-1] >= 0 and np.all(np.diff(shifts, n=2) == 0):
            return self._in_steps_of(shifts[min(1, shifts.size - 1)])
        if (key := ("table", self._module.table(shifts))) not in self._bases:
            name = self._bases[key] = self._new_name()
            self.lines.append(
                f"{name}.t = getelementptr i8, ptr %data, i64 {key[1]}\n"
                f"{word(f'{name}.o', f'{name}.t', '%i')}\n"
                f"{name} = getelementptr i8, ptr %m, i64 {name}.o"
            )
        return self._bases[key]

    def _new_name(self) -> str:
        return f"{self._prefix}{len(self.lines)}"
