"""The core's operations on arrays of nodes. What is not written out is left to a routine."""

import functools
import math
from abc import ABC
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core import meaning
from ..core.interface import Core, Move, Unsuited, result_dtype
from ..core.reductions import axes_of_factor, shape_of_product
from ..jaxpr.walk import aval
from . import folds, products, tables, zeros
from .arrays import Array, Arrays, of_cells, of_nodes, of_numbers
from .graph import OWN, Graph, Node, TooLarge
from .tables import Routine

DTYPES = {np.dtype(name) for name in "bool float32 float64 int32 int64 uint32 uint64".split()}
# The most entries that one operation may go through, with all its repeats. Beyond this the tables
# are slow to make, and the BLAS and LAPACK that XLA calls are the faster.
MOST_ENTRIES = 4_000_000
ZEROS_PER_ENTRY = 4  # known zeros take no arithmetic, but about 100 bytes each while compiling

_ON_NODES: dict[str, Callable[..., Node]] = {
    **{name: getattr(Graph, name) for name in "abs add div mul neg rem select sub".split()},
    "and": Graph.both,
    "max": lambda graph, a, b: graph.extreme("max", a, b),
    "min": lambda graph, a, b: graph.extreme("min", a, b),
    "not": Graph.invert,
    "or": Graph.either,
}


def known_dtype(dtype: Any) -> np.dtype:
    if not isinstance(dtype, np.dtype) or dtype not in DTYPES:
        raise Unsuited(f"numbers of type {dtype} have no rules")
    return dtype


class Operations(Core, ABC):
    def __init__(self, arrays: Arrays, lanes: int) -> None:
        self.arrays, self.buffers, self.graph = arrays, arrays.buffers, arrays.graph
        self.lanes = self.repeats = lanes
        """How often each operation is done: in each lane, at each pass of the scans around it."""
        self.is_foreign = False
        """If so, a zero that the program adds or subtracts is kept, for the result's sign."""

    def read(self, given: Any, variable: Any) -> Array:
        if isinstance(given, Array):
            return given
        return self.constant(np.asarray(given, known_dtype(getattr(aval(variable), "dtype", None))))

    def constant(self, numbers: np.ndarray) -> Array:
        known_dtype(numbers.dtype)
        return of_numbers(numbers)

    def known(self, a: Array) -> np.ndarray | None:
        return a.numbers

    def entrywise(self, operation: str, *operands: Array, dtype: np.dtype | None = None) -> Array:
        result = known_dtype(result_dtype(operation, operands, dtype))
        function = meaning.entrywise(operation, operands[-1].dtype, result)
        if function is not None and all(a.numbers is not None for a in operands):
            return of_numbers(np.asarray(function(*(a.numbers for a in operands))))
        self.afford(size := max(a.size for a in operands), *operands)
        if (is_kept := zeros.to_compute(self.arrays, operation, operands)) is not None:
            lists = (zeros.listed(self.arrays, a, is_kept) for a in operands)
            found = self.entrywise(operation, *lists, dtype=dtype)
            return zeros.among_zeros(self.arrays, found, is_kept)
        self.afford(size)
        if dtype is not None:
            cast = functools.partial(getattr(self.graph, operation), dtype=dtype)
            return self.arrays.each(cast, dtype, *operands)
        on_nodes = self._on_nodes(operation)
        has_numbers = any(a.numbers is not None for a in operands)
        if self.is_foreign and has_numbers and operation in ("add", "sub"):
            on_nodes = functools.partial(self.graph.apply, operation)  # 0 - 0 is not the -0 of -(0)
        found = self.arrays.each(on_nodes, result, *operands)
        are_unknown = all(a.shape and a.numbers is None for a in operands)
        if operation == "mul" and result.kind == "f" and are_unknown:
            found.factors["add"] = operands
        if operation == "abs" and "add" in operands[0].factors:
            found.factors["max"] = operands[0].factors["add"]
        return found

    def move(self, function: Move, shape: tuple[int, ...], *operands: Array) -> Array:
        self.afford(math.prod(shape), *operands)
        if all(a.numbers is not None for a in operands):
            return of_numbers(function(*(a.numbers[..., None] for a in operands))[..., 0])
        is_strewn = all(a.has_strewn_zeros or a.numbers is not None for a in operands)
        given = (
            self.arrays.plain(a) if a.has_strewn_zeros and not is_strewn else a for a in operands
        )
        cells = function(*(self.arrays.cells(a)[..., None] for a in given))
        return of_cells(cells[..., 0], operands[0].dtype, is_strewn)

    def reduce(self, operation: str, a: Array, axes: tuple[int, ...]) -> Array:
        if a.numbers is not None:
            return of_numbers(np.asarray(meaning.reduce(operation, axes)(a.numbers)))
        kept = [axis for axis in range(len(a.shape)) if axis not in axes]
        if operation in a.factors and len(axes) == 1 and not self.arrays.is_written_out(a.shape):
            factors = [self._transposed(own, (*kept, *axes)) for own in a.factors[operation]]
            if products.pays(self.arrays, *factors):
                return products.over_last_axis(self.arrays, operation, *factors)
        shape, cuts = tuple(a.shape[axis] for axis in kept), self.arrays.cuts(a)
        count = a.size // math.prod(shape)
        is_written_out = all(len(cuts[axis]) == a.shape[axis] for axis in axes)
        if a.has_strewn_zeros or not is_written_out:
            terms = self.arrays.cells(a).transpose(*kept, *axes).reshape(*shape, count)
            return folds.over_last_axis(self.arrays, operation, terms, a)
        nodes = self.arrays.nodes(a, a.shape, cuts).transpose(*kept, *axes)
        self.graph.spend(nodes.size)
        found = [self._combined(operation, own) for own in nodes.reshape(-1, count).tolist()]
        return of_nodes(shape, a.dtype, tuple(cuts[axis] for axis in kept), found)

    def product(self, a: Array, b: Array, dimensions: tuple) -> Array:
        shape = shape_of_product(a.shape, b.shape, dimensions)
        count = math.prod(a.shape[axis] for axis in dimensions[0][0])
        a, b = (self._aligned(own, dimensions, side, len(shape)) for side, own in enumerate((a, b)))
        for factor in (a, b) if count > self.arrays.longest_written else ():
            if (places := zeros.only_term(self.arrays, factor)) is not None:  # as on a diagonal
                return self.entrywise("mul", *(self._picked(own, places) for own in (a, b)))
        if products.pays(self.arrays, a, b):
            self.afford(count * math.prod(shape))
            return products.over_last_axis(self.arrays, "add", a, b)
        self.afford(count * math.prod(shape), a, b)
        return self.reduce("add", self.entrywise("mul", a, b), (len(shape),))

    def take(self, matrix: Array, rows: np.ndarray, columns: Array) -> Array:
        if (known := columns.numbers) is not None:
            return self.move(lambda a: a[rows, known], rows.shape, matrix)
        firsts = self.buffers.in_rows(self.arrays.cells(matrix), matrix.dtype)[rows, 0]
        given = self.buffers.own(rows.shape), self.arrays.cells(columns), firsts
        calls = tables.fixed_rows(Routine("take", matrix.dtype, 1), *map(np.ravel, given))
        return self.arrays.filled_by(calls, rows.shape, matrix.dtype)

    def put(
        self, operation: str, matrix: Array, rows: np.ndarray, columns: Array, updates: Array
    ) -> Array:
        arrays, shape, dtype, chunk = self.arrays, matrix.shape, matrix.dtype, self.buffers.chunk
        if (known := columns.numbers) is None:
            own = OWN + np.arange(matrix.size).reshape(shape)
            calls = tables.copies(own.ravel(), arrays.cells(matrix).ravel(), dtype, chunk)
            given = arrays.cells(updates), arrays.cells(columns), own[rows, 0]
            calls += tables.fixed_rows(Routine("put", dtype, 1, operation), *map(np.ravel, given))
            node = self.buffers.called(dtype, self.buffers.size((matrix.size,)), calls)
            return of_cells(own - OWN + node.cell, dtype)
        if operation == "set":
            (cells := arrays.cells(matrix).copy())[rows, known] = arrays.cells(updates)
            return of_cells(cells, dtype)
        if math.isinf(arrays.longest_written):
            nodes, combine = (
                arrays.entries(matrix).copy(),
                np.frompyfunc(self._on_nodes(operation), 2, 1),
            )
            combine.at(nodes, (rows.ravel(), known.ravel()), arrays.entries(updates).ravel())
            return of_nodes(shape, dtype, arrays.plain_cuts(shape), nodes)
        places = np.r_[np.arange(matrix.size), (rows * shape[1] + known).ravel()]
        terms = np.r_[arrays.cells(matrix).ravel(), arrays.cells(updates).ravel()]
        return folds.at_places(arrays, operation, places, terms, shape, updates)

    def afford(self, entries: int, *operands: Array) -> None:
        """More is allowed if one of the `operands` may be mostly known zeros."""
        if zeros.may_be_in(operands):
            entries //= ZEROS_PER_ENTRY
        if entries * self.repeats > MOST_ENTRIES:
            raise TooLarge(f"an operation goes through over {MOST_ENTRIES:,} numbers")

    def _on_nodes(self, operation: str) -> Callable[..., Node]:
        if operation in _ON_NODES:
            return functools.partial(_ON_NODES[operation], self.graph)
        return functools.partial(self.graph.apply, operation)

    def _combined(self, operation: str, nodes: list[Node]) -> Node:
        combine = self._on_nodes(operation)
        if operation in ("add", "mul"):  # one chain, whose products fuse with its sums
            return functools.reduce(combine, nodes)
        nodes = list(dict.fromkeys(nodes))
        while len(nodes) > 1:  # in pairs, so that the processor need not wait for each
            nodes = list(map(combine, nodes[::2], nodes[1::2])) + nodes[len(nodes) // 2 * 2 :]
        return nodes[0]

    def _picked(self, a: Array, places: np.ndarray) -> Array:
        """The entries at those places along the last axis. The other axes broadcast."""
        shape = np.broadcast_shapes(a.shape[:-1], places.shape)
        index = (*np.indices(a.shape[:-1], sparse=True), places)
        picked = self.move(lambda a: a[index], shape, a)
        return self.arrays.plain(picked) if picked.has_strewn_zeros else picked

    def _transposed(self, a: Array, order: tuple[int, ...]) -> Array:
        shape = tuple(a.shape[axis] for axis in order)
        return self.move(lambda a: a.transpose(*order, -1), shape, a)

    def _aligned(self, a: Array, dimensions: tuple, side: int, rank: int) -> Array:
        """A factor with the axes of the product, and then one for the sum."""
        batch, free, summed = axes_of_factor(a.shape, dimensions, side)
        own, ones = [a.shape[axis] for axis in free], [1] * (rank - len(batch) - len(free))
        shape = [a.shape[axis] for axis in batch] + (ones + own if side else own + ones)
        shape = (*shape, math.prod(a.shape[axis] for axis in summed))
        return self.move(
            lambda a: a.transpose(*batch, *free, *summed, -1).reshape(*shape, 1), shape, a
        )
