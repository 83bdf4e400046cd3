"""Gathers, scatters and slices at a computed place, as `take` and `put` on a matrix.

The operand's indexed axes make the matrix's columns, and its other axes the rows. So an entry's
row is always known, and only its column depends on the indices.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from .interface import INDEX, Core, Lowering, Value, result_of
from .moves import along, padded, reshaped, sliced, transposed

_MODES = lax.GatherScatterMode


class _Places:
    """Of the entries that are read or written. A window out of range is moved into it.

    `numbers` are a gather's or a scatter's dimension numbers, which mean the same in turn. `starts`
    has an array for each indexed axis, and `window` a size for each axis of the operand.
    """

    def __init__(
        self,
        core: Core,
        operand: Value,
        starts: Sequence[Value],
        entries: tuple[int, ...],
        numbers: Sequence,
        window: Sequence[int],
    ) -> None:
        window_axes, dropped, indexed, batched, batched_indices = numbers
        self._core, self._shape, self._entries = core, operand.shape, entries
        others = [axis for axis in range(len(self._shape)) if axis not in indexed]
        self._order = [*others, *indexed]
        height, self._width = (math.prod(self._shape[k] for k in own) for own in (others, indexed))
        self.matrix = reshaped(core, transposed(core, operand, self._order), (height, self._width))

        sizes = [self._shape[axis] for axis in self._order]
        strides = {axis: math.prod(sizes[k + 1 :]) for k, axis in enumerate(self._order)}
        windowed = [axis for axis in range(len(sizes)) if axis not in (*dropped, *batched)]
        self._index_axes = [axis for axis in range(len(entries)) if axis not in window_axes]
        own_axes = (*window_axes, *(self._index_axes[axis] for axis in batched_indices))
        counters, offsets = np.indices(entries, sparse=True), np.zeros((1,) * len(entries), int)
        for own, axis in zip(own_axes, (*windowed, *batched), strict=True):
            offsets = offsets + counters[own] * strides[axis]
        self.rows = np.broadcast_to(offsets // self._width, entries)

        self._is_inside = core.constant(np.ones((1,) * len(self._index_axes), bool))
        first = core.constant(np.zeros((1,) * len(self._index_axes), INDEX))
        for start, axis in zip(starts, indexed, strict=True):
            last = core.number(
                min(self._shape[axis] - window[axis], np.iinfo(start.dtype).max), start
            )
            kept = core.entrywise("min", core.entrywise("max", start, core.number(0, start)), last)
            is_kept = core.entrywise("eq", kept, start)
            self._is_inside = core.entrywise("and", self._is_inside, is_kept)
            kept = core.convert(kept, INDEX)
            first = core.entrywise(
                "add", first, core.entrywise("mul", kept, core.number(strides[axis], kept))
            )
        in_window = core.constant(np.asarray(offsets % self._width, INDEX))
        self.columns = core.entrywise("add", self._for_each_entry(first), in_window)

    def read(self, filler: Value | None) -> Value:
        """`filler` stands for a window that is out of range, if it is given."""
        found = self._core.take(self.matrix, self.rows, self.columns)
        return found if filler is None else self._where_inside(found, filler)

    def written(self, operation: str, updates: Value, drops: bool) -> Value:
        """The operand with the updates. Those that are dropped go to a spare column."""
        core, matrix, columns = self._core, self.matrix, self.columns
        if drops:
            columns = self._where_inside(columns, core.number(self._width, columns))
        if has_spare := columns is not self.columns:
            matrix = padded(core, matrix, core.number(0, matrix), [(0, 0, 0), (0, 1, 0)])
        matrix = core.put(operation, matrix, self.rows, columns, updates)
        if has_spare:
            matrix = sliced(core, matrix, along(1, slice(self._width)))
        whole = reshaped(core, matrix, tuple(self._shape[axis] for axis in self._order))
        return transposed(core, whole, np.argsort(self._order).tolist())

    def _for_each_entry(self, a: Value) -> Value:
        return self._core.broadcast(a, self._entries, self._index_axes)

    def _where_inside(self, a: Value, otherwise: Value) -> Value:
        if (is_inside := self._core.known(self._is_inside)) is not None and is_inside.all():
            return a
        return self._core.entrywise("select", self._for_each_entry(self._is_inside), a, otherwise)


def _starts(core: Core, indices: Value) -> list[Value]:
    axis = len(indices.shape) - 1
    return [sliced(core, indices, along(axis, k)) for k in range(indices.shape[axis])]


def _gather(core: Core, equation: JaxprEqn, a: Value, indices: Value) -> Value:
    given, shape = equation.params, result_of(equation).shape
    form = shape, given["dimension_numbers"], given["slice_sizes"]
    fills = given["mode"] == _MODES.FILL_OR_DROP
    filler = core.constant(np.asarray(given["fill_value"]).astype(a.dtype)) if fills else None
    return _Places(core, a, _starts(core, indices), *form).read(filler)


def _scatter(operation: str) -> Lowering:
    def lowering(core: Core, equation: JaxprEqn, a: Value, indices: Value, updates: Value) -> Value:
        if not math.prod(updates.shape):
            return a
        numbers = equation.params["dimension_numbers"]
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        window = [1 if axis in dropped else next(sizes) for axis in range(len(a.shape))]
        places = _Places(core, a, _starts(core, indices), updates.shape, numbers, window)
        return places.written(operation, updates, drops=equation.params["mode"] != _MODES.CLIP)

    return lowering


def _window(core: Core, a: Value, shape: tuple[int, ...], starts: Sequence[Value]) -> _Places:
    """An axis that the window fills is not indexed."""
    axes = range(len(shape))
    indexed = [axis for axis in axes if shape[axis] < a.shape[axis]]
    return _Places(core, a, [starts[k] for k in indexed], shape, (axes, (), indexed, (), ()), shape)


def _dynamic_update(core: Core, _: JaxprEqn, a: Value, part: Value, *starts: Value) -> Value:
    if not math.prod(part.shape):
        return a
    return _window(core, a, part.shape, starts).written("set", part, drops=False)


LOWERINGS: dict[str, Lowering] = {
    **{f"scatter-{name}": _scatter(name) for name in ("add", "max", "min", "mul")},
    "dynamic_slice": lambda core, e, a, *starts: _window(core, a, result_of(e).shape, starts).read(
        None
    ),
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter("set"),
    "scatter-sub": lambda core, e, a, indices, updates: _scatter("add")(
        core, e, a, indices, core.entrywise("neg", updates)
    ),
}
