"""Put a graph's operations in order, cut them into short blocks, and give out the memory.

LLVM's time grows faster than the length of a function, so each block is one of its own. A number
that is needed outside its block has a slot in memory, which is used again afterwards.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .graph import Carry, Graph, Node, Region

BLOCK = 200  # steps; LLVM's time grows faster than the length of a block


class Assign(NamedTuple):
    """Write a value to the target's slot: in every lane, or in those of the mask."""

    target: Node
    value: Node
    mask: Node | None = None


class Block(NamedTuple):
    steps: list[Node | Assign]
    is_rare: bool
    """Whether it is outside every loop, or inside one that may well not run."""


class Repeat(NamedTuple):
    """While any lane of `going` holds."""

    going: Node
    body: list["Block | Repeat"]


def reads(step: Node | Assign) -> Sequence[Node]:
    if isinstance(step, Node):
        return step.operands
    return (step.value,) if step.mask is None else (step.value, step.mask, step.target)


class Schedule:
    """`results` assigns what the program gives. Nothing else that they do not need is computed."""

    def __init__(self, graph: Graph, results: list[Assign]) -> None:
        self.carry_of = graph.carry_of
        self._live: set[Node] = set()
        self._read_by: dict[Region, dict[Node, None]] = defaultdict(dict)
        self._placed: set[Node | Region] = set()
        self._find_live(graph.root, [result.value for result in results])
        self.parts = self._ordered(graph.root, results)

    def home(self, node: Node) -> Node:
        """What a loop carries stays in one slot, during the loop and after it."""
        return self.carry_of[node].now if node in self.carry_of else node

    def slots(self) -> dict[Node, tuple[int, int]]:
        """The first and the last block in which each node's slot is needed, if it needs one."""
        spans: dict[Node, tuple[int, int]] = {}
        made_in: dict[Node, int] = {}
        count = 0

        def visit(parts: list[Block | Repeat]) -> set[Node]:
            nonlocal count
            touched: set[Node] = set()
            for part in parts:
                count += 1
                if isinstance(part, Repeat):
                    start, inside = count, visit(part.body)
                    # What came from outside is needed again in the next pass.
                    used = {node for node in inside if made_in.get(node, 0) < start} | {part.going}
                else:
                    used = set()
                    for step in part.steps:
                        used.update(map(self.home, reads(step)))
                        if isinstance(step, Node):
                            made_in[step] = count
                        else:
                            used.add(step.target)
                            made_in.setdefault(step.target, count)
                    used = {n for n in used if made_in.get(n) != count or not n.operands}
                for node in used:
                    if node.value is None:
                        spans[node] = (made_in.get(node, 0), count)
                touched |= used
            return touched

        visit(self.parts)
        return spans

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

    def _ordered(self, region: Region, ends: list[Assign]) -> list[Block | Repeat]:
        parts: list[Block | Repeat] = []
        is_rare = region.outer is None or region.floor.outer is not None
        for step in (*self._steps(region, [end.value for end in ends]), *ends):
            if isinstance(step, Repeat):
                parts.append(step)
            elif parts and isinstance(parts[-1], Block) and len(parts[-1].steps) < BLOCK:
                parts[-1].steps.append(step)
            else:
                parts.append(Block([step], is_rare))
        return parts

    def _steps(self, region: Region, wanted: list[Node]) -> Iterator[Node | Assign | Repeat]:
        """Depth first, so that most numbers are used at once, while they are in a register."""
        stack: list[tuple[Node | Region, bool]] = [(node, False) for node in reversed(wanted)]
        while stack:
            item, is_ready = stack.pop()
            if is_ready:
                yield from [item] if isinstance(item, Node) else self._loop(item)
            elif item not in self._placed:
                if isinstance(item, Region):
                    needs = [*(c.first for c in self._carries(item)), *self._read_by[item]]
                elif item.region is region and item.operation == "result":
                    stack.append((self.carry_of[item].loop, False))
                    continue
                elif item.region is region and item.operands:
                    needs = item.operands
                else:
                    continue
                self._placed.add(item)
                stack += [(item, True), *((node, False) for node in reversed(needs))]

    def _loop(self, loop: Region) -> Iterator[Assign | Repeat]:
        carries = self._carries(loop)
        yield from (Assign(carry.now, carry.first) for carry in carries)
        going, ends = carries[0].now, []
        for carry in (*carries[1:], carries[0]):  # the mask changes last
            value = carry.next
            if value.operation == "carried":  # its slot may have changed by the time it is read
                value = Node("bitcast", value.dtype, (value,), loop, value.rank)
            ends.append(Assign(carry.now, value, going))
        yield Repeat(going, self._ordered(loop, ends))
