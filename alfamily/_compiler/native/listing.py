"""A schedule as a function in LLVM's language: `@run(memory)`, for one group of lanes."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from .graph import BOOL, Node
from .instructions import Instructions
from .schedule import Assign, Block, Repeat, Schedule, reads

ALIGNMENT = 64  # bytes: a line of the cache, and the widest register


class Listing:
    """`ports` are the arrays that the caller fills or reads. Each has slots side by side."""

    def __init__(
        self, schedule: Schedule, ports: Sequence[Sequence[Node]], instructions: Instructions
    ) -> None:
        self._schedule, self._instructions = schedule, instructions
        self.memory = 0
        """The bytes that it needs."""
        self.offsets: dict[Node, int] = {}
        for port in ports:
            self.offsets.update((node, self._new_slot(node)) for node in port)
        self._share_out(schedule.slots())
        self._functions: list[str] = []
        self._loops = 0
        body = self._parts(schedule.parts)
        run = ["define internal void @run(ptr %m) noinline nounwind {", *body, "ret void", "}"]
        self.text = "\n".join([*instructions.declarations.values(), *self._functions, *run])

    def _bytes(self, node: Node) -> int:
        return self._instructions.width * self._instructions.size(node.dtype)

    def _new_slot(self, node: Node) -> int:
        size = self._bytes(node)
        self.memory += -self.memory % size + size
        return self.memory - size

    def _share_out(self, spans: dict[Node, tuple[int, int]]) -> None:
        free: dict[int, list[int]] = defaultdict(list)
        taken: list[tuple[int, int, int]] = []  # until which block, its size, and its offset
        for node in sorted(spans.keys() - self.offsets.keys(), key=lambda n: (spans[n], n.rank)):
            while taken and taken[0][0] < spans[node][0]:
                _, size, offset = heapq.heappop(taken)
                free[size].append(offset)
            size = self._bytes(node)
            self.offsets[node] = free[size].pop() if free[size] else self._new_slot(node)
            heapq.heappush(taken, (spans[node][1], size, self.offsets[node]))

    def _parts(self, parts: list[Block | Repeat]) -> list[str]:
        lines = []
        for part in parts:
            if isinstance(part, Block):
                lines.append(f"call void @{self._block(part)}(ptr %m)")
                continue
            self._loops += 1
            name, own = f"loop{self._loops}", self._instructions
            lines += [
                f"br label %{name}\n{name}:",
                self._load(f"%{name}.g", part.going),
                f"%{name}.f = icmp slt {own.vector(BOOL)} %{name}.g, zeroinitializer",
                f"%{name}.b = bitcast {own.flags} %{name}.f to i{own.width}",
                f"%{name}.a = icmp ne i{own.width} %{name}.b, 0",
                f"br i1 %{name}.a, label %{name}.body, label %{name}.end\n{name}.body:",
                *self._parts(part.body),
                f"br label %{name}\n{name}.end:",
            ]
        return lines

    def _block(self, block: Block) -> str:
        own, home = self._instructions, self._schedule.home
        names: dict[Node, str] = {}
        lines: list[str] = []

        def read(node: Node) -> str:
            if node.value is not None:
                return own.constant(node)
            if (node := home(node)) not in names:
                names[node] = f"%v{len(lines)}"
                lines.append(self._load(names[node], node))
            return names[node]

        for step in block.steps:
            if isinstance(step, Assign) and own.width == 1:  # a loop runs only if its lane goes on
                step = step._replace(mask=None)
            given, name = list(map(read, reads(step))), f"%v{len(lines)}"
            if isinstance(step, Node):
                lines.append(own.compute(name, step, given))
            elif step.mask is None:
                name = given[0]
            else:
                lines.append(own.select(name, step.target.dtype, given[1], given[0], given[2]))
            target = step if isinstance(step, Node) else step.target
            names[target] = name
            if target in self.offsets:
                # LLVM would make a masked store of a choice, which some processors do very slowly.
                store = "store volatile" if isinstance(step, Assign) else "store"
                place = f"%p{len(lines)}"
                lines.append(
                    f"{place} = getelementptr i8, ptr %m, i64 {self.offsets[target]}\n"
                    f"{store} {own.vector(target.dtype)} {name}, ptr {place}"
                )
        name = f"block{len(self._functions)}"
        effort = "optnone" if block.is_rare else ""  # which compiles twice as fast
        head = f"define internal void @{name}(ptr noalias %m) noinline nounwind {effort} {{"
        self._functions.append("\n".join([head, *lines, "ret void", "}"]))
        return name

    def _load(self, name: str, node: Node) -> str:
        return (
            f"{name}.p = getelementptr i8, ptr %m, i64 {self.offsets[node]}\n"
            f"{name} = load {self._instructions.vector(node.dtype)}, ptr {name}.p"
        )
