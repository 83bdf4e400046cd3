"""A `scan`, written out or as a loop that counts its passes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.interface import INDEX
from ..core.moves import sliced
from . import tables
from .arrays import Array, Arrays, of_cells
from .graph import OWN, Node
from .operations import Operations

Pass = Callable[[list[Array], list[Array]], tuple[list[Array], list[Array]]]
"""From what is carried and one row of each scanned array, the new carry and what the pass gives."""


def written_out(
    core: Operations, one_pass: Pass, order: np.ndarray, carried: list[Array], scanned: list[Array]
) -> list[Array]:
    """`order` has the row for each pass."""
    given: list[Any] = [None] * order.size
    for k in order.tolist():
        carried, given[k] = one_pass(carried, [sliced(core, a, (k,)) for a in scanned])
    return carried + [
        core.move(lambda *rows: np.stack(rows), (order.size, *rows[0].shape), *rows)
        for rows in zip(*given, strict=True)
    ]


def as_a_loop(
    core: Operations,
    one_pass: Pass,
    order: np.ndarray,
    carried: list[Array],
    scanned: list[Array],
    stacks: list[Array],
) -> list[Array]:
    """`stacks` have the shapes and dtypes of all that the passes give.

    A pass copies its rows in and out by tables that have a row for each pass.
    """
    arrays, graph = core.arrays, core.graph
    layouts = [_stack_layout(arrays, a.shape) for a in stacks]

    def row_of(a: Array, counter: Node) -> Array:
        if not a.size:
            return sliced(core, a, (0,))
        shape = a.shape[1:]
        calls = _copies(arrays, arrays.buffers.own(shape)[None], arrays.cells(a)[order], a.dtype)
        return arrays.filled_by(calls, shape, a.dtype, counter)

    def appended(row: Array, positions: np.ndarray, size: int, counter: Node) -> Node:
        if not row.size:
            return graph.constant(0, row.dtype)
        calls = _copies(arrays, OWN + positions[order], arrays.cells(row)[None], row.dtype)
        return arrays.buffers.called(row.dtype, size, calls, counter, "append")

    def body(nodes: list[Node]) -> tuple[Node, list[Node]]:
        counter, now = nodes[0], arrays.from_plain_nodes(nodes[1 + len(stacks) :], carried)
        new, rows = one_pass(now, [row_of(a, counter) for a in scanned])
        filled = [appended(row, *own, counter) for row, own in zip(rows, layouts, strict=True)]
        counter = graph.add(counter, graph.constant(1, INDEX))
        goes_on = graph.apply("lt", counter, graph.constant(order.size, INDEX))
        return goes_on, [counter, *filled, *arrays.plain_nodes(new)]

    first = [graph.constant(0, dtype) for dtype in (INDEX, *(a.dtype for a in stacks))]
    sizes = [1, *(size for _, size in layouts), *arrays.plain_sizes(carried)]
    core.repeats *= order.size
    _, *last = graph.loop(graph.true, first + arrays.plain_nodes(carried), sizes, body)
    core.repeats //= order.size
    pairs = zip(last, layouts, strict=False)
    stacked = [of_cells(node.cell + positions, node.dtype) for node, (positions, _) in pairs]
    return arrays.from_plain_nodes(last[len(stacks) :], carried) + stacked


def _stack_layout(arrays: Arrays, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """The entries' positions, and the buffer's size. Each row lies as it would alone."""
    buffers, row = arrays.buffers, shape[1:]
    positions = np.add.outer(np.arange(shape[0]) * buffers.size(row), buffers.positions(row))
    return positions, buffers.size((shape[0] * buffers.size(row),))


def _copies(
    arrays: Arrays, targets: np.ndarray, sources: np.ndarray, dtype: np.dtype
) -> list[tables.Call]:
    targets, sources = targets.reshape(len(targets), -1), sources.reshape(len(sources), -1)
    in_memory = np.argsort(targets[0])
    return tables.copies(targets[:, in_memory], sources[:, in_memory], dtype, arrays.buffers.chunk)
