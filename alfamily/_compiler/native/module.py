"""What the parts of one LLVM module share: its memory, its functions and its data."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..core.interface import BOOL
from .graph import Node, TooLarge
from .instructions import Instructions
from .renderer import Port
from .schedule import Schedule
from .slots import Slots

MOST_MEMORY = 2**30  # bytes, so that an address fits a table's word


class Module:
    """A cell has `lanes` numbers, and an instruction on a buffer takes `chunk` cells. One is 1."""

    def __init__(
        self,
        schedule: Schedule,
        arguments: Sequence[Port],
        lanes: int,
        chunk: int,
        kind: type[Instructions],
        truth_bytes: int,
    ) -> None:
        self.home, self.lanes, self.chunk = schedule.home, lanes, chunk
        self._kind, self._truth_bytes, self._numbers = kind, truth_bytes, itertools.count()
        self.functions: dict[str, str] = {}
        """The text of each definition and declaration."""
        self.from_libm: set[str] = set()
        self.single = self.instructions(lanes)
        """Those on one cell."""
        ports = [port.node for port in arguments]
        self.slots = Slots(schedule, ports, chunk, lambda dtype: lanes * self.single.size(dtype))
        if self.slots.size > MOST_MEMORY:
            raise TooLarge("the arrays are too large for native code")
        self.data = self._constants()
        """What the memory starts with, and then the tables."""
        self.constant_bytes = len(self.data)
        self._tables: dict[bytes, int] = {}

    def instructions(self, width: int) -> Instructions:
        return self._kind(width, self._truth_bytes, self.functions, self.from_libm)

    def base(self, node: Node) -> str:
        """The pointer from which the node's offset counts."""
        return "%m"

    def text(self) -> str:
        return "\n".join(self.functions.values())

    def new_name(self, kind: str) -> str:
        return f"{kind}{next(self._numbers)}"

    def table(self, words: np.ndarray) -> int:
        """Its offset in the data."""
        if (key := words.astype(np.int32).tobytes()) not in self._tables:
            self._tables[key] = len(self.data)
            self.data += key
        return self._tables[key]

    def define(self, name: str, lines: list[str], more: str = "", effort: str = "") -> None:
        """A function of the memory, the data, and any `more` arguments."""
        head = f"define internal void @{name}(ptr noalias %m, ptr %data{more}) noinline nounwind"
        self.functions[name] = "\n".join([f"{head} {effort} {{\nentry:", *lines, "ret void\n}"])

    def _constants(self) -> bytearray:
        image = bytearray()
        for node in self.slots.constants:
            numbers = np.asarray(node.detail if node.value is None else node.value)
            if node.dtype == BOOL:
                numbers = -numbers.astype(f"i{self._truth_bytes}")
            image += bytes(self.slots.offsets[node] - len(image))
            shape = self.slots.cells_in(node), self.lanes
            image += np.broadcast_to(numbers[..., None], shape).tobytes()
        return image
