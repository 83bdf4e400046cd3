"""How an array lies in a buffer, and how to get a node for any array of cells.

The longest axis is innermost, and is padded to whole chunks. A chunk is what one instruction takes:
a vector register's worth of cells, or one cell if the register holds the lanes of a batch. The
padding holds anything, and no result depends on it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from . import tables
from .graph import OWN, RANK_SHIFT, Graph, Node
from .tables import Call, View

PADDING = -1


def inner_axis(shape: Sequence[int]) -> int:
    return _order(shape)[-1]


def _order(shape: Sequence[int]) -> list[int]:
    return sorted(range(len(shape)), key=shape.__getitem__)


@functools.lru_cache(maxsize=256)
def _layout(shape: tuple[int, ...], chunk: int) -> tuple[np.ndarray, int]:
    if math.prod(shape) == 1:
        return np.zeros(shape, np.int64), 1
    *outer, inner = sorted(shape)
    padded = (*outer, inner + -inner % chunk)
    positions = np.arange(size := math.prod(padded)).reshape(padded)[..., :inner]
    return positions.transpose(np.argsort(_order(shape))), size


class Buffers:
    def __init__(self, graph: Graph, chunk: int) -> None:
        self.graph, self.chunk = graph, chunk
        self._entries: dict[int, Node] = {}

    def positions(self, shape: tuple[int, ...]) -> np.ndarray:
        """Where each entry of such an array is in its buffer."""
        return _layout(shape, self.chunk)[0]

    def size(self, shape: tuple[int, ...]) -> int:
        return _layout(shape, self.chunk)[1]

    def laid_out(self, array: np.ndarray, padding: object = PADDING) -> np.ndarray:
        laid = np.full(self.size(array.shape), padding, array.dtype)
        laid[self.positions(array.shape)] = array
        return laid

    def cells(self, node: Node, shape: tuple[int, ...]) -> np.ndarray:
        """Of the array that a node holds. A view's cells are those that it reads."""
        if node.size == 1:
            return np.full(shape, node.cell)
        if node.operation != "view":
            return node.cell + self.positions(shape)
        chunks, within = np.divmod(self.positions(shape), self.chunk)
        return node.detail.starts[chunks] + (0 if node.detail.repeats else within)

    def constant(self, numbers: np.ndarray) -> Node:
        first, bits = numbers.flat[0], numbers.view(f"u{numbers.itemsize}")
        if np.all(bits == bits.flat[0]):
            return self.graph.constant(first, numbers.dtype)
        laid = self.laid_out(numbers, first)
        return self.graph.detailed("numbers", laid.dtype, laid.size, (), laid, laid.tobytes())

    def entry(self, cell: int) -> Node:
        """The single number in a cell."""
        owner = self.graph.nodes[cell >> RANK_SHIFT]
        if owner.size == 1:
            return owner
        if owner.operation == "numbers":
            return self.graph.constant(owner.detail[cell - owner.cell], owner.dtype)
        if (node := self._entries.get(cell)) is None:
            node = self._entries[cell] = self.graph.new("view", owner.dtype, (owner,), owner.region)
            node.cell, node.detail = cell, View(np.array([cell]), repeats=True)
        return node

    def node(self, cells: np.ndarray, dtype: np.dtype) -> Node:
        """One that holds this array, with no copy if its chunks can be read where they lie."""
        if np.all(cells == (first := int(cells.flat[0]))):
            return self.entry(first)
        laid = self.laid_out(cells)
        if (view := self.view(laid)) is None:
            return self.copy(laid, dtype)
        owner = self.graph.nodes[first >> RANK_SHIFT]
        own = owner.cell + np.arange(0, owner.size, self.chunk)
        if not view.repeats and np.array_equal(view.starts, own):
            return owner
        operands, key = self.graph.owners(view.starts), (view.starts.tobytes(), view.repeats)
        return self.graph.detailed("view", dtype, laid.size, operands, view, key)

    def view(self, laid: np.ndarray) -> View | None:
        chunks = laid.reshape(-1, self.chunk)
        for repeats, steps in ((False, np.arange(self.chunk)), (True, 0)):
            if np.all((chunks == chunks[:, :1] + steps) | (chunks == PADDING)):
                return View(chunks[:, 0].copy(), repeats)
        return None

    def copy(self, laid: np.ndarray, dtype: np.dtype) -> Node:
        return self.called(dtype, laid.size, tables.assembly(laid, dtype, self.chunk))

    def in_rows(self, cells: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The cells of the same array, where they follow each other along its last axis."""
        return cells if np.all(np.diff(cells) == 1) else self.copied(cells, dtype)

    def copied(self, cells: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The cells of a copy, which follow each other in the array's own order."""
        flat = cells.ravel()
        owner = self.copy(self.laid_out(flat), dtype)
        return owner.cell + np.arange(flat.size).reshape(cells.shape)

    def called(
        self,
        dtype: np.dtype,
        size: int,
        calls: Sequence[Call],
        counter: Node | None = None,
        operation: str = "call",
    ) -> Node:
        """The buffer that these calls fill. `counter` chooses the row of their tables."""
        operands = self.graph.owners(np.concatenate([call.table.ravel() for call in calls]))
        operands = operands if counter is None else (counter, *operands)
        key = tuple((call.routine, call.table.tobytes()) for call in calls)
        key = object() if operation == "append" else key
        return self.graph.detailed(operation, dtype, size, operands, calls, key)

    def own(self, shape: tuple[int, ...]) -> np.ndarray:
        """The cells of a routine's result, as its table names them."""
        return OWN + self.positions(shape)
