"""Put a graph's operations in order, and gather those on buffers of one size into loops.

Each operation is done as late as it can be. Those that wait for nothing but each other, entry by
entry, then stand side by side, and one sweep over the chunks does them all in registers.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .graph import Carry, Graph, Node, Region


class Assign(NamedTuple):
    """Write a value to the target's slot: in every lane, or in those of the mask."""

    target: Node
    value: Node
    mask: Node | None = None


class Sweep(NamedTuple):
    """Steps for each chunk of buffers of one size, in blocks. Single numbers have one block."""

    size: int
    blocks: list[list[Node | Assign]]
    is_rare: bool
    """Whether it is outside every loop, or inside one that may well not run."""


class Repeat(NamedTuple):
    """While any lane of `going` holds."""

    going: Node
    body: list["Part"]


Part = Sweep | Repeat | Node
"""A node here is one that routines fill."""


def reads(step: Node | Assign) -> Sequence[Node]:
    if isinstance(step, Node):
        return step.operands
    return (step.value,) if step.mask is None else (step.value, step.mask, step.target)


class Schedule:
    """Nothing is computed that the results do not need."""

    def __init__(self, graph: Graph, results: list[Node], longest_block: float) -> None:
        self._longest_block = longest_block
        self._graph, self.carry_of, self.results = graph, graph.carry_of, results
        self._live: set[Node] = set()
        self._read_by: dict[Region, dict[Node, None]] = defaultdict(dict)
        self._placed: set[Node | Region] = set()
        self._find_live(graph.root, results)
        self.parts = self._ordered(graph.root, results, [])

    def home(self, node: Node) -> Node:
        """What a loop carries stays in one slot, during the loop and after it."""
        return self.carry_of[node].now if node in self.carry_of else node

    def _find_live(self, root: Region, wanted: list[Node]) -> None:
        stack = [(node, root) for node in wanted]
        while stack:
            node, reader = stack.pop()
            if node.value is None and reader is not node.region:
                while reader.outer is not node.region:
                    assert reader.outer is not None
                    reader = reader.outer
                self._read_by[reader][node] = None
            if node in self._live:
                continue
            self._live.add(node)
            stack += ((operand, node.region) for operand in node.operands)
            if (carry := self.carry_of.get(node)) is not None:
                loop = carry.loop
                assert loop.outer is not None
                stack += [(carry.first, loop.outer), (carry.next, loop), (carry.now, loop)]
                stack.append((loop.carries[0].now, loop))

    def _carries(self, loop: Region) -> list[Carry]:
        return [carry for carry in loop.carries if carry.now in self._live]

    def _ordered(self, region: Region, wanted: list[Node], ends: list[Assign]) -> list[Part]:
        parts: list[Part] = []
        is_rare = region.outer is None or region.floor.outer is not None

        def add(steps: Sequence[Node | Assign], size: int) -> None:
            for place, step in enumerate(steps):
                last = parts[-1] if parts else None
                if not (isinstance(last, Sweep) and last.size == size and (size == 1 or place)):
                    parts.append(Sweep(size, [[step]], is_rare))
                elif len(last.blocks[-1]) < self._longest_block:
                    last.blocks[-1].append(step)
                elif size == 1:
                    parts.append(Sweep(size, [[step]], is_rare))
                else:
                    last.blocks.append([step])

        def assign(steps: list[Assign]) -> None:
            for size in sorted({step.target.size for step in steps}, reverse=True):
                add([step for step in steps if step.target.size == size], size)

        for (_, size), items in sorted(self._stages(region, wanted).items()):
            if size:
                add(items, size)
                continue
            calls = [item for item in items if isinstance(item, Node)]
            parts += sorted(calls, key=lambda node: str(node.detail[0].routine))  # like with like
            for loop in (item for item in items if isinstance(item, Region)):
                assign([Assign(carry.now, carry.first) for carry in self._carries(loop)])
                parts.append(self._loop(loop))
        assign(ends)
        return parts

    def _stages(self, region: Region, wanted: list[Node]) -> dict[tuple[int, int], list]:
        """The region's nodes and loops, by stage and size. Calls and loops have a size of zero.

        The last stage is 0. An operand is in an earlier one, unless one sweep can do both.
        """
        items = list(self._depth_first(region, wanted))
        stage: dict[Node | Region, int] = defaultdict(int)
        for item, needs in reversed(items):
            own, size = stage[item], _size_in_a_sweep(item)
            for need in needs:
                is_read_there = isinstance(need, Node) and need.operation == "view"
                is_fused = is_read_there or (size and size == _size_in_a_sweep(need))
                stage[need] = min(stage[need], own - (not is_fused))
        stages = defaultdict(list)
        for item, _ in items:
            if isinstance(item, Region) or item.operation != "view":
                stages[stage[item], _size_in_a_sweep(item)].append(item)
        return stages

    def _depth_first(self, region: Region, wanted: list[Node]) -> Iterator[tuple]:
        """Each with what it needs here. So most numbers are used at once, from a register."""

        def here(nodes: Sequence[Node]) -> list[Node | Region]:
            return [
                self.carry_of[node].loop if node.operation == "result" else node
                for node in nodes
                if node.region is region and (node.operands or node.operation == "result")
            ]

        stack: list[tuple] = [(item, None) for item in reversed(here(wanted))]
        while stack:
            item, needs = stack.pop()
            if needs is not None:
                yield item, needs
            elif item not in self._placed:
                self._placed.add(item)
                if isinstance(item, Region):
                    needs = here([*(c.first for c in self._carries(item)), *self._read_by[item]])
                else:
                    needs = here(item.operands)
                stack += [(item, needs), *((need, None) for need in reversed(needs))]

    def _loop(self, loop: Region) -> Repeat:
        carries = self._carries(loop)
        going, wanted, ends = carries[0].now, [], []
        for carry in (*carries[1:], carries[0]):  # the mask changes last
            value = carry.next
            sources = value.operands if value.operation == "view" else (value,)
            if any(source.operation == "carried" for source in sources):
                # That slot may have changed by the time it is read, so it is copied before.
                value = self._graph.new("bitcast", value.dtype, (value,), loop, value.size)
            wanted.append(value)
            if value.operation != "append":
                ends.append(Assign(carry.now, value, going))
        return Repeat(going, self._ordered(loop, wanted, ends))


def _size_in_a_sweep(item: Node | Region) -> int:
    return item.size if isinstance(item, Node) and item.detail is None else 0
