"""How the sets pass through the core's operations. Only linear ones ever meet a tangent."""

import math
from abc import ABC
from collections.abc import Callable
from typing import Any

import jax.core
import numpy as np

from ..core import meaning
from ..core.interface import Core, Move, is_plain, result_dtype
from ..core.reductions import axes_of_factor, shape_of_product
from ..jaxpr.walk import aval
from .sets import FIXED, ID, MOST_WORK, ZERO, Sets
from .values import Constant, Value, unknown

_JUMPS = frozenset(("ceil", "floor", "rem", "round", "roundeven"))


class Operations(Core, ABC):
    def __init__(self, sets: Sets) -> None:
        self.sets = sets

    def accepts(self, dtype: Any) -> bool:
        return isinstance(dtype, np.dtype)

    def read(self, given: Any, variable: Any) -> Value:
        if isinstance(given, Value):
            return given
        like = aval(variable)
        if isinstance(given, jax.core.Tracer) or not isinstance(like.dtype, np.dtype):
            return unknown(like)
        return Constant(np.asarray(given, like.dtype))

    def constant(self, numbers: np.ndarray) -> Value:
        return Constant(numbers)

    def known(self, a: Value) -> np.ndarray | None:
        return a.numbers if is_plain(a.dtype) and not a.is_rounded else None

    def entrywise(self, operation: str, *operands: Value, dtype: np.dtype | None = None) -> Value:
        dtype = result_dtype(operation, operands, dtype)
        function = meaning.entrywise(operation, operands[-1].dtype, dtype)
        is_choice = operation in _JUMPS or dtype.kind != "f"
        if function and is_plain(dtype) and not (is_choice and any(a.is_rounded for a in operands)):
            is_exact = operation in ("convert", "select")
            if (found := _folded(function, *operands, is_exact=is_exact)) is not None:
                return found
        ids = [a.ids for a in operands]
        if operation == "select" and operands[0].numbers is not None:
            found = np.where(operands[0].numbers, *ids[1:])
        elif operation == "select":
            found = self.sets.union(*ids[1:])
        elif operation == "mul":
            found = np.where(np.minimum(*ids) == ZERO, ID(ZERO), self.sets.union(*ids))
        elif operation == "div" and dtype.kind not in "iu":  # among integers, 0/0 is -1
            found = np.where(ids[0] == ZERO, ID(ZERO), self.sets.union(*ids))
        elif operation in ("add", "convert", "neg", "sub"):
            found = self.sets.union(*ids)
        else:
            found = np.maximum(self.sets.union(*ids), ID(FIXED))
        return Value(
            np.broadcast_to(found, np.broadcast_shapes(*(a.shape for a in operands))), dtype
        )

    def move(self, function: Move, shape: tuple[int, ...], *operands: Value) -> Value:
        return _folded(function, *operands, is_exact=True) or Value(
            function(*(a.ids[..., None] for a in operands))[..., 0], operands[0].dtype
        )

    def reduce(self, operation: str, a: Value, axes: tuple[int, ...]) -> Value:
        if (found := _folded(meaning.reduce(operation, axes), a)) is not None:
            return found
        ids = self.sets.mixed(a.ids, axes).squeeze(axes)
        return Value(ids if operation == "add" else np.asarray(np.maximum(ids, ID(FIXED))), a.dtype)

    def product(self, a: Value, b: Value, dimensions: tuple) -> Value:
        shape, sides = shape_of_product(a.shape, b.shape, dimensions), (a, b)
        if a.varies == b.varies:
            found = _folded(meaning.product(a.shape, b.shape, dimensions), a, b)
            return found or Value(np.broadcast_to(self.everything(a, b), shape), a.dtype)

        def as_matrices(side: int) -> np.ndarray:
            ids, groups = sides[side].ids, axes_of_factor(sides[side].shape, dimensions, side)
            sizes = [math.prod(ids.shape[axis] for axis in group) for group in groups]
            return ids.transpose([axis for group in groups for axis in group]).reshape(sizes)

        tangents, factors = as_matrices(int(b.varies)), as_matrices(int(a.varies))
        grid = (*factors.shape[:2], width := tangents.shape[1])
        if factors.all() or np.count_nonzero(factors) * width > MOST_WORK:
            ids = np.broadcast_to(self.sets.mixed(tangents, [2]).mT, grid)
        else:
            block, row, term = np.nonzero(factors)
            owners = (block * grid[1] + row)[:, None] * width + np.arange(width)
            terms = tangents[block, :, term].ravel()
            ids = self.sets.collected(owners.ravel(), terms, math.prod(grid)).reshape(grid)
        return Value((ids if b.varies else ids.mT).reshape(shape), a.dtype)

    def take(self, matrix: Value, rows: np.ndarray, columns: Value) -> Value:
        if (known := columns.numbers) is not None:
            return self.move(lambda a: a[rows, known], rows.shape, matrix)
        return Value(np.asarray(self.sets.mixed(matrix.ids, [1])[rows, 0]), matrix.dtype)

    def put(
        self, operation: str, matrix: Value, rows: np.ndarray, columns: Value, updates: Value
    ) -> Value:
        sets, kept, terms = self.sets, np.array(matrix.ids, order="C"), updates.ids.ravel()
        if columns.numbers is None:  # an update may land anywhere in its row
            written = sets.collected(rows.ravel(), terms, len(kept))[:, None]
            return Value(sets.union(kept, written), matrix.dtype)
        places = np.asarray(rows * matrix.shape[1] + columns.numbers)
        found = _folded(meaning.put(operation), matrix, Constant(places), updates)
        # Which of two writes to one place is kept is up to XLA.
        if found is not None and (operation != "set" or np.unique(places).size == places.size):
            return found
        if operation == "set":
            kept.reshape(-1)[places] = ZERO
        written = sets.collected(places.ravel(), terms, kept.size).reshape(kept.shape)
        return Value(sets.union(kept, written), matrix.dtype)

    def everything(self, *inputs: Value) -> np.ndarray:
        """The one set of a result that may depend on any of their entries."""
        ids = np.concatenate([[ID(FIXED)], *(a.ids.ravel() for a in inputs if a.varies)])
        return self.sets.mixed(ids, [0]).reshape(())


def _folded(function: Callable, *operands: Value, is_exact: bool = False) -> Constant | None:
    if not all(a.numbers is not None and is_plain(a.dtype) for a in operands):
        return None
    found = function(*(a.numbers[..., None] for a in operands))[..., 0]
    is_rounded = any(a.is_rounded for a in operands) or (found.dtype.kind == "f" and not is_exact)
    return Constant(found, is_rounded)
