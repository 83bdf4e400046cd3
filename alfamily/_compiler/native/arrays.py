"""An array as a grid of parts, each of which is one node.

An axis is cut where its entries come from different nodes, as after `stack` or `pad`. So the parts
stay apart through entrywise operations, a part that is zero costs nothing, and their number follows
the program's length and not the array's size. A short axis is written out, entry by entry.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .buffers import Buffers
from .graph import RANK_SHIFT, Node
from .tables import Call

MOST_PARTS = 64  # a state's entries, times a few stretches of stages; more are copied into one

Cuts = tuple[tuple[int, ...], ...]
"""For each axis, where its parts start."""


class Array:
    """It is made from its `numbers`, its `cells`, or its `cuts` and `nodes`. `Arrays` adds more."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape)
        self.numbers: Any = None
        self.cells: Any = None
        self.cuts: Any = None
        self.nodes: Any = None
        self.has_strewn_zeros = False
        """Whether many of its `cells` are a zero's, in no pattern that cuts should follow."""
        self.factors: dict[str, tuple[Array, ...]] = {}
        """Under "add", two that it is the product of. Under "max", it is the magnitude of that."""


def of_numbers(numbers: np.ndarray) -> Array:
    (a := Array(numbers.shape, numbers.dtype)).numbers = numbers
    return a


def of_cells(cells: np.ndarray, dtype: np.dtype, has_strewn_zeros: bool = False) -> Array:
    a = Array(cells.shape, dtype)
    a.cells, a.has_strewn_zeros = cells, has_strewn_zeros
    return a


def of_nodes(shape: tuple[int, ...], dtype: np.dtype, cuts: Cuts, nodes: Any) -> Array:
    a = Array(shape, dtype)
    a.cuts, a.nodes = cuts, np.asarray(nodes, object).reshape(_grid(cuts))
    return a


def _grid(cuts: Cuts) -> tuple[int, ...]:
    return tuple(map(len, cuts))


def _parts(shape: tuple[int, ...], cuts: Cuts) -> Iterator[tuple]:
    pairs = zip(cuts, shape, strict=True)
    return itertools.product(*(list(map(slice, own, (*own[1:], size))) for own, size in pairs))


def _shape_of(part: tuple) -> tuple[int, ...]:
    return tuple(each.stop - each.start for each in part)


class Arrays:
    """Axes of up to `longest_written` entries are written out. If that is infinite, all are."""

    def __init__(self, buffers: Buffers, longest_written: float) -> None:
        self.buffers, self.graph, self.longest_written = buffers, buffers.graph, longest_written
        self._most_parts = max(MOST_PARTS, longest_written)

    def plain_cuts(self, shape: tuple[int, ...]) -> Cuts:
        """Those of an array that comes from one buffer."""
        cuts = (tuple(range(size)) if size <= self.longest_written else (0,) for size in shape)
        return self._limited(list(cuts))

    def is_written_out(self, shape: tuple[int, ...]) -> bool:
        return _grid(self.plain_cuts(shape)) == shape

    def cuts(self, a: Array) -> Cuts:
        if a.cuts is None:
            cuts = list(self.plain_cuts(a.shape))
            if (
                a.numbers is None
                and not a.has_strewn_zeros
                and a.size
                and _grid(tuple(cuts)) != a.shape
            ):
                ranks = a.cells >> RANK_SHIFT
                for axis in range(ranks.ndim) if ranks.min() < ranks.max() else ():
                    others = tuple(other for other in range(ranks.ndim) if other != axis)
                    changes = np.flatnonzero(np.diff(ranks, axis=axis).any(others)) + 1
                    cuts[axis] = tuple(sorted({*cuts[axis], *changes.tolist()}))
            a.cuts = self._limited(cuts)
        return a.cuts

    def cells(self, a: Array) -> np.ndarray:
        if a.cells is None:
            nodes = self.nodes(a, a.shape, self.cuts(a))
            if nodes.size == a.size:
                cells = np.fromiter(map(operator.attrgetter("cell"), nodes.flat), np.int64, a.size)
                a.cells = cells.reshape(a.shape)
            else:
                a.cells = np.empty(a.shape, np.int64)
                for part, node in zip(_parts(a.shape, a.cuts), nodes.flat, strict=True):
                    a.cells[part] = self.buffers.cells(node, _shape_of(part))
        return a.cells

    def nodes(self, a: Array, shape: tuple[int, ...], cuts: Cuts) -> np.ndarray:
        """For the parts of the array, broadcast to a shape. Their grid broadcasts likewise."""
        if a.nodes is not None and a.shape == shape and a.cuts == cuts:
            return a.nodes
        if _grid(cuts) == shape or (a.size == 1 and a.shape != shape):
            return self.entries(a)
        whole, node = a.numbers, self.buffers.constant
        if whole is None:
            whole, node = self.cells(a), partial(self.buffers.node, dtype=a.dtype)
        whole = whole if a.shape == shape else np.broadcast_to(whole, shape)
        return np.array([node(whole[part]) for part in _parts(shape, cuts)]).reshape(_grid(cuts))

    def entries(self, a: Array) -> np.ndarray:
        """A node for each."""
        if a.nodes is not None and a.nodes.shape == a.shape:
            return a.nodes
        if a.numbers is not None:
            found = (self.graph.constant(number, a.dtype) for number in a.numbers.flat)
        else:
            found = map(self.buffers.entry, self.cells(a).ravel().tolist())
        nodes = np.fromiter(found, object, a.size).reshape(a.shape)
        if _grid(self.cuts(a)) == a.shape:
            a.nodes = nodes
        return nodes

    def each(self, function: Callable[..., Node], dtype: np.dtype, *operands: Array) -> Array:
        """Apply a function of nodes to each part."""
        shape, cuts = operands[0].shape, self.cuts(operands[0])
        for a in operands[1:]:
            if a.shape and (a.shape != shape or self.cuts(a) != cuts):
                shape = np.broadcast_shapes(shape, a.shape)
                every = zip(self.plain_cuts(shape), self.cuts(a), cuts or self.cuts(a), strict=True)
                cuts = self._limited([tuple(sorted(set().union(*own))) for own in every])
        self.graph.spend(math.prod(_grid(cuts)))
        nodes = np.frompyfunc(function, len(operands), 1)(
            *(self.nodes(a, shape, cuts) for a in operands)
        )
        return of_nodes(shape, dtype, cuts, nodes)

    def plain(self, a: Array) -> Array:
        """The same array, under its `plain_cuts`."""
        cuts = self.plain_cuts(a.shape)
        return of_nodes(a.shape, a.dtype, cuts, self.nodes(a, a.shape, cuts))

    def plain_nodes(self, arrays: Sequence[Array]) -> list[Node]:
        """Those of each array in turn, under its `plain_cuts`."""
        return [node for a in arrays for node in self.plain(a).nodes.flat]

    def plain_sizes(self, arrays: Sequence[Array]) -> list[int]:
        """Of the buffers that those nodes may be."""
        sizes = []
        for a in arrays:
            cuts = self.plain_cuts(a.shape)
            part = _shape_of(next(_parts(a.shape, cuts), ()))
            sizes += [self.buffers.size(part)] * math.prod(_grid(cuts))
        return sizes

    def from_plain_nodes(self, nodes: Sequence[Node], like: Sequence[Array]) -> list[Array]:
        remaining, arrays = iter(nodes), []
        for a in like:
            cuts = self.plain_cuts(a.shape)
            own = list(itertools.islice(remaining, math.prod(_grid(cuts))))
            arrays.append(of_nodes(a.shape, a.dtype, cuts, own))
        return arrays

    def filled_by(
        self,
        calls: list[Call],
        shape: tuple[int, ...],
        dtype: np.dtype,
        counter: Node | None = None,
    ) -> Array:
        node = self.buffers.called(dtype, self.buffers.size(shape), calls, counter)
        return of_cells(self.buffers.cells(node, shape), dtype)

    def _limited(self, cuts: list[tuple[int, ...]]) -> Cuts:
        while math.prod(map(len, cuts)) > self._most_parts:
            cuts[max(range(len(cuts)), key=lambda axis: len(cuts[axis]))] = (0,)
        return tuple(cuts)
