"""Give out the memory. A node that is read outside its block has a slot, for as long as that is."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .graph import RANK_SHIFT, Node
from .schedule import Assign, Part, Repeat, Schedule, Sweep, reads

ALIGNMENT = 64  # bytes: a line of the cache, and the widest register


class Slots:
    """`ports` are filled by the caller, and keep their slots, as the constants before them do.

    `cell_bytes` gives the size of one cell of a dtype, with all its lanes.
    """

    def __init__(
        self, schedule: Schedule, ports: Sequence[Node], chunk: int, cell_bytes: Callable
    ) -> None:
        self._home, self._chunk, self._cell_bytes = schedule.home, chunk, cell_bytes
        self._count = 0  # of the blocks and calls so far
        self._born: dict[Node, int] = {}
        self._spans: dict[Node, tuple[int, int]] = {}
        self._passing: dict[Node, tuple[int, int]] = {}
        self._visit(schedule.parts)
        self._needed(schedule.results)
        self.one_chunk = self._passing.keys() - self._spans.keys()
        """Buffers that only go from block to block of one sweep, and so hold a chunk at a time."""
        self.constants = [n for n in self._spans if n.operation in ("constant", "numbers")]
        self.constants.sort(key=lambda node: node.rank)
        self._end = 0
        self.offsets = {node: self._new_slot(node) for node in (*self.constants, *ports)}
        self._share_out(self._passing | self._spans)
        self.size = self._end + ALIGNMENT  # a chunk may be read from the last cell on
        nodes = [*self.offsets, *schedule.carry_of]
        self._by_rank = np.zeros((2, max(node.rank for node in nodes) + 1), np.int64)
        self._by_rank[:, 0] = 0, 1
        self._by_rank[:, [node.rank for node in nodes]] = np.array(list(map(self._place, nodes))).T

    def addresses(self, cells: np.ndarray, own: Node) -> np.ndarray:
        """In bytes. A count stays as it is. `own` is the node whose table they are in."""
        self._by_rank[:, 1] = self._place(own)
        offsets, sizes = self._by_rank[:, cells >> RANK_SHIFT]
        return offsets + sizes * (cells & ((1 << RANK_SHIFT) - 1))

    def cells_in(self, node: Node) -> int:
        """A constant fills a chunk, so that a routine may start a sum from it."""
        is_chunk = node in self.one_chunk or node.operation == "constant"
        return self._chunk if is_chunk else node.size

    def _visit(self, parts: list[Part]) -> set[Node]:
        """Note from when until when each slot is needed. Returns those that these parts need."""
        touched: set[Node] = set()
        for part in parts:
            start = self._count = self._count + 1
            if isinstance(part, Repeat):
                # What came from outside is needed again in the next pass.
                used = [n for n in self._visit(part.body) if self._born.get(n, 0) < start]
                used.append(part.going)
            elif isinstance(part, Sweep):
                used = list(self._from_outside(part))
            else:
                self._born.setdefault(self._home(part), start)
                used = [part, *part.operands]
            touched |= self._needed(used)
        return touched

    def _from_outside(self, sweep: Sweep) -> Iterator[Node]:
        start, made_in = self._count, {}
        for block in sweep.blocks:
            self._count += 1
            for step in block:
                for node in reads(step):
                    if node in made_in:
                        if made_in[node] != self._count:
                            self._passing[node] = made_in[node], self._count
                    elif node.operation == "view":
                        yield from node.operands
                    elif node.value is None:
                        yield node
                if isinstance(step, Assign):
                    self._born.setdefault(step.target, start)
                    yield step.target
                else:
                    self._born[step], made_in[step] = start, self._count

    def _needed(self, nodes: Sequence[Node]) -> set[Node]:
        homes = set(map(self._home, nodes))
        for node in homes:
            self._spans[node] = self._born.get(node, 0), self._count
        return homes

    def _place(self, node: Node) -> tuple[int, int]:
        return self.offsets.get(self._home(node), 0), self._cell_bytes(node.dtype)

    def bytes_in(self, node: Node) -> int:
        return self.cells_in(node) * self._cell_bytes(node.dtype)

    def _new_slot(self, node: Node) -> int:
        size = self.bytes_in(node)
        self._end += -self._end % min(size, ALIGNMENT) + size
        return self._end - size

    def _share_out(self, spans: dict[Node, tuple[int, int]]) -> None:
        free: dict[int, list[int]] = defaultdict(list)
        taken: list[tuple[int, int, int]] = []  # until when, its size, and its offset
        for node in sorted(spans.keys() - self.offsets.keys(), key=lambda n: (spans[n], n.rank)):
            while taken and taken[0][0] < spans[node][0]:
                _, size, offset = heapq.heappop(taken)
                free[size].append(offset)
            size = self.bytes_in(node)
            self.offsets[node] = free[size].pop() if free[size] else self._new_slot(node)
            heapq.heappush(taken, (spans[node][1], size, self.offsets[node]))
