"""The operations that only rearrange entries, each as a NumPy function."""

from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from .interface import Core, Lowering, Move, Value, result_of
from .recipes import indexing, method, recipe


def reshaped(core: Core, a: Value, shape: tuple[int, ...]) -> Value:
    return a if a.shape == shape else core.move(method("reshape", *shape, -1), shape, a)


def transposed(core: Core, a: Value, order: Sequence[int]) -> Value:
    if list(order) == sorted(order):
        return a
    shape = tuple(a.shape[axis] for axis in order)
    return core.move(method("transpose", *order, -1), shape, a)


def sliced(core: Core, a: Value, index: tuple) -> Value:
    """`index` holds slices and integers."""
    return core.move(indexing(index), np.broadcast_to(0, a.shape)[index].shape, a)


def along(axis: int, index: int | slice) -> tuple:
    return (*[slice(None)] * axis, index)


def padded(core: Core, a: Value, filler: Value, padding: Sequence[tuple[int, int, int]]) -> Value:
    """As `lax.pad`. What a negative padding cuts off goes last."""
    shape, inside, kept = [], [], []
    for size, (low, high, gap) in zip(a.shape, padding, strict=True):
        start = max(low, 0)
        end = start + size + max(size - 1, 0) * gap
        shape.append(end + max(high, 0))
        inside.append(slice(start, end, gap + 1))
        kept.append(slice(start - low, end + high))
    whole = core.move(_assembly(tuple(shape), ((), tuple(inside))), tuple(shape), filler, a)
    is_cut = any(min(low, high) < 0 for low, high, _ in padding)
    return sliced(core, whole, tuple(kept)) if is_cut else whole


@recipe
def _assembly(shape: tuple[int, ...], places: Sequence[tuple]) -> Move:
    """Write each operand in turn to its place in a new array."""

    def assemble(*operands: np.ndarray) -> np.ndarray:
        whole = np.empty((*shape, max([a.shape[-1] for a in operands])), operands[0].dtype)
        for place, operand in zip(places, operands, strict=True):
            whole[place] = operand
        return whole

    return assemble


def _pieces(axis: int, sizes: Sequence[int]) -> list[tuple]:
    ends = np.cumsum(sizes).tolist()
    return [along(axis, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]


def _concatenate(core: Core, equation: JaxprEqn, *parts: Value) -> Value:
    axis, shape = equation.params["dimension"], result_of(equation).shape
    return core.move(_assembly(shape, _pieces(axis, [a.shape[axis] for a in parts])), shape, *parts)


def _stack(core: Core, equation: JaxprEqn, *parts: Value) -> Value:
    axis, shape = equation.params["axis"], result_of(equation).shape
    return core.move(_assembly(shape, [along(axis, k) for k in range(len(parts))]), shape, *parts)


def _split(core: Core, equation: JaxprEqn, a: Value) -> list[Value]:
    places = _pieces(equation.params["axis"], equation.params["sizes"])
    return [sliced(core, a, place) for place in places]


def _unstack(core: Core, equation: JaxprEqn, a: Value) -> list[Value]:
    axis = equation.params["axis"]
    return [sliced(core, a, along(axis, k)) for k in range(a.shape[axis])]


def _slice(core: Core, equation: JaxprEqn, a: Value) -> Value:
    given = equation.params
    ends = given["start_indices"], given["limit_indices"], given["strides"] or [1] * len(a.shape)
    return core.move(indexing(tuple(map(slice, *ends))), result_of(equation).shape, a)


def _reshape(core: Core, equation: JaxprEqn, a: Value) -> Value:
    a = transposed(core, a, equation.params["dimensions"] or ())
    return reshaped(core, a, result_of(equation).shape)


def _reverse(core: Core, equation: JaxprEqn, a: Value) -> Value:
    steps = (-1 if axis in equation.params["dimensions"] else 1 for axis in range(len(a.shape)))
    return sliced(core, a, tuple(slice(None, None, step) for step in steps))


def _tile(core: Core, equation: JaxprEqn, a: Value) -> Value:
    repeats = (*equation.params["reps"], 1)
    return core.move(_tiling(repeats), result_of(equation).shape, a)


@recipe
def _tiling(repeats: tuple[int, ...]) -> Move:
    return lambda a: np.tile(a, repeats)


def counted(core: Core, shape: tuple[int, ...], axis: int, dtype: np.dtype) -> Value:
    """Each entry's place along one axis."""
    return core.broadcast(core.constant(np.arange(shape[axis]).astype(dtype)), shape, [axis])


LOWERINGS: dict[str, Lowering] = {
    "broadcast_in_dim": lambda core, e, a: core.broadcast(
        a, result_of(e).shape, e.params["broadcast_dimensions"]
    ),
    "concatenate": _concatenate,
    "iota": lambda core, e: counted(
        core, result_of(e).shape, e.params["dimension"], result_of(e).dtype
    ),
    "pad": lambda core, e, a, filler: padded(core, a, filler, e.params["padding_config"]),
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda core, e, a: reshaped(core, a, result_of(e).shape),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda core, e, a: transposed(core, a, e.params["permutation"]),
    "unstack": _unstack,
}
