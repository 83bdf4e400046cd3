"""The memory of a thread that takes a whole call.

A node that only one function uses is a variable of that function, which LLVM makes a register. Only
what two functions share is in memory: the thread's frame, `%m`.
"""

from collections import defaultdict
from collections.abc import Sequence

from ..graph import Node, TooLarge
from ..module import Module
from ..renderer import Port
from ..schedule import Schedule
from .scalars import Scalars

MOST_FRAME = 2**14  # bytes. The driver sets as much aside for every thread that the GPU can hold


class ThreadMemory(Module):
    """Where a node lies is known only once every function has been listed."""

    def __init__(self, schedule: Schedule, arguments: Sequence[Port]) -> None:
        super().__init__(schedule, arguments, 1, 1, Scalars, truth_bytes=4)
        if self.slots.size > 4 * MOST_FRAME:  # before each of its cells is written out
            raise TooLarge("the arrays are too large for one thread")
        self.function = "solve"
        """The one that is being listed."""
        self._used: dict[str, dict[Node, None]] = defaultdict(dict)
        self._users: dict[Node, set[str]] = defaultdict(set)
        self._in_frame: dict[int, int] = {}

    def base(self, node: Node) -> str:
        node = self.home(node.operands[0] if node.operation == "view" else node)
        self._used[self.function][node] = None
        self._users[node].add(self.function)
        return f"%base{node.rank}"

    def share(self, node: Node) -> None:
        """Put it in the frame, where an index that is not known can reach it."""
        self._users[self.home(node)].update(("solve", "a routine"))

    def lay_out(self) -> int:
        """Give the frame only those slots that it needs. Returns its size."""
        end = 0
        for node, users in self._users.items():
            if len(users) > 1 and (offset := self.slots.offsets[node]) not in self._in_frame:
                size = self.slots.bytes_in(node)
                end += -end % min(size, 8)
                self._in_frame[offset] = end
                end += size
        if end > MOST_FRAME:
            raise TooLarge("the arrays are too large for one thread")
        return end

    def in_frame(self, node: Node) -> int:
        return self._in_frame[self.slots.offsets[self.home(node)]]

    def pointers(self, function: str) -> list[str]:
        """The lines that define that function's bases."""
        lines = []
        for node in self._used[function]:
            start, shift = f"%own{node.rank}", -self.slots.offsets[node]
            if len(self._users[node]) > 1:
                start, shift = "%m", shift + self.in_frame(node)
            else:
                lines.append(f"{start} = alloca [{self.slots.bytes_in(node)} x i8], align 8")
            lines.append(f"%base{node.rank} = getelementptr i8, ptr {start}, i64 {shift}")
        return lines
