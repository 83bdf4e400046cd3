"""How the sets pass through each linear operation. Only those ever meet a tangent.

A rule gives the sets of the results, in shapes that broadcast to theirs, or `None` to decline.
"""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from numpy.lib.stride_tricks import sliding_window_view

from ..jaxpr.modes import is_inexact
from ..jaxpr.walk import aval, bind
from ..to_numpy.rules import matrix_axes, result_of
from .sets import FIXED, ID, MOST_WORK, ZERO, Sets
from .values import MOVES, Value, in_numpy, places_of

Rule = Callable[..., Any]
"""Takes the sets, the equation and its operands."""


def _move(_: Sets, equation: JaxprEqn, *inputs: Value) -> Any:
    """The operation itself, on the sets' numbers."""
    shapes = (jax.ShapeDtypeStruct(aval(v).shape, ID) for v in equation.outvars)
    on_ids: Any = SimpleNamespace(
        primitive=equation.primitive,
        params=equation.params,
        invars=equation.invars,
        outvars=[SimpleNamespace(aval=shape) for shape in shapes],
    )
    ids = [a.ids for a in inputs]
    found = in_numpy(on_ids, ids) or list(map(np.asarray, bind(equation, ids)))
    return found if equation.primitive.multiple_results else found[0]


def _sum(sets: Sets, _: JaxprEqn, *terms: Value) -> np.ndarray:
    return sets.union(*(a.ids for a in terms))


def _product(sets: Sets, _: JaxprEqn, a: Value, b: Value) -> np.ndarray:
    return np.where(np.minimum(a.ids, b.ids) == ZERO, ID(ZERO), sets.union(a.ids, b.ids))


def _quotient(sets: Sets, equation: JaxprEqn, a: Value, b: Value) -> np.ndarray | None:
    if not is_inexact(result_of(equation)):  # among integers, XLA takes 0/0 for -1
        return None
    return np.where(a.ids == ZERO, ID(ZERO), sets.union(a.ids, b.ids))


def _select(sets: Sets, equation: JaxprEqn, which: Value, *cases: Value) -> np.ndarray:
    if which.numbers is None:
        return _sum(sets, equation, *cases)
    return np.choose(which.numbers.astype(np.intp), [a.ids for a in cases], mode="clip")


def _reduce_sum(sets: Sets, equation: JaxprEqn, a: Value) -> np.ndarray:
    return sets.mixed(a.ids, equation.params["axes"]).reshape(result_of(equation).shape)


def _fft(sets: Sets, equation: JaxprEqn, a: Value) -> np.ndarray:
    return sets.mixed(a.ids, range(a.ids.ndim)[-len(equation.params["fft_lengths"]) :])


def _triangular_solve(sets: Sets, equation: JaxprEqn, a: Value, b: Value) -> np.ndarray | None:
    axis = b.ids.ndim - (2 if equation.params["left_side"] else 1)
    return None if a.varies else sets.mixed(b.ids, [axis])


def _dot(sets: Sets, equation: JaxprEqn, *sides: Value) -> np.ndarray | None:
    if sides[0].varies == sides[1].varies:
        return None

    def as_matrices(side: int) -> np.ndarray:
        order, sizes = matrix_axes(equation, side, summed_last=True)
        return sides[side].ids.transpose(order).reshape(sizes)

    varied = int(sides[1].varies)
    tangents, factors = as_matrices(varied), as_matrices(1 - varied)
    shape = (*factors.shape[:2], width := tangents.shape[1])
    if factors.all() or np.count_nonzero(factors) * width > MOST_WORK:
        found = np.broadcast_to(sets.mixed(tangents, [2]).mT, shape)
    else:
        block, row, term = np.nonzero(factors)
        owners = (block * shape[1] + row)[:, None] * width + np.arange(width)
        found = sets.collected(owners.ravel(), tangents[block, :, term].ravel(), math.prod(shape))
    found = found.reshape(shape)
    return (found if varied else found.mT).reshape(result_of(equation).shape)


def _indices(equation: JaxprEqn, given: Value) -> tuple[np.ndarray, Sequence[int]]:
    """Unknown indices may point anywhere. They are then zeros, with the axes that they index."""
    if given.numbers is not None:
        return given.numbers, ()
    return np.zeros(given.ids.shape, np.intp), equation.params["dimension_numbers"][2]


def _gather(sets: Sets, equation: JaxprEqn, a: Value, given: Value) -> np.ndarray:
    indices, open_axes = _indices(equation, given)
    ids = np.broadcast_to(sets.mixed(a.ids, open_axes), a.ids.shape) if open_axes else a.ids
    places, inside = places_of(equation, indices)
    found = np.where(inside, ids.ravel()[places], ID(FIXED))  # what fills in need not be zero
    return np.maximum(found, FIXED) if open_axes else found


def _scatter(sets: Sets, equation: JaxprEqn, a: Value, given: Value, updates: Value) -> np.ndarray:
    indices, open_axes = _indices(equation, given)
    places, inside = places_of(equation, indices)
    written = sets.collected(places[inside], updates.ids[inside], a.ids.size).reshape(a.ids.shape)
    if open_axes:
        return sets.union(a.ids, sets.mixed(written, open_axes))
    kept = np.array(a.ids, order="C")
    if equation.primitive.name == "scatter":
        kept.reshape(-1)[places[inside]] = ZERO
    return sets.union(kept, written)


def _window(starts: Sequence[Value], whole: tuple, part: tuple) -> tuple[tuple, list[int]]:
    """The slices at those starts, and the axes along which the start could be any."""
    limits = list(zip(starts, np.subtract(whole, part), strict=True))
    firsts = [0 if a.numbers is None else np.clip(int(a.numbers), 0, room) for a, room in limits]
    open_axes = [axis for axis, (a, room) in enumerate(limits) if a.numbers is None and room]
    return tuple(slice(k, k + size) for k, size in zip(firsts, part, strict=True)), open_axes


def _dynamic_slice(sets: Sets, equation: JaxprEqn, a: Value, *starts: Value) -> np.ndarray:
    window, open_axes = _window(starts, a.ids.shape, result_of(equation).shape)
    return (sets.mixed(a.ids, open_axes) if open_axes else a.ids)[window]


def _dynamic_update(sets: Sets, _: JaxprEqn, a: Value, part: Value, *starts: Value) -> np.ndarray:
    window, open_axes = _window(starts, a.ids.shape, part.ids.shape)
    found = np.zeros(a.ids.shape, ID) if open_axes else np.array(a.ids)
    found[window] = part.ids
    return sets.union(a.ids, sets.mixed(found, open_axes)) if open_axes else found


def _over_windows(
    sets: Sets, ids: np.ndarray, sizes: Sequence[int], given: dict, spacing: str, dilation: str
) -> np.ndarray:
    """The union over each window of the last axes. The strings are names of parameters."""
    leading = ids.ndim - len(sizes)
    padding = [(*ends, gap - 1) for ends, gap in zip(given["padding"], given[spacing], strict=True)]
    ids = np.asarray(lax.pad(ids, ID(ZERO), [(0, 0, 0)] * leading + padding))
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, given[dilation], strict=True)]
    windows = sliding_window_view(ids, spans, range(leading, ids.ndim))  # pyright: ignore
    steps = (*given["window_strides"], *given[dilation])
    windows = windows[(..., *(slice(None, None, step) for step in steps))]
    if windows.size > MOST_WORK:
        return sets.mixed(ids, range(leading, ids.ndim))
    return sets.mixed(windows, range(ids.ndim, windows.ndim)).reshape(windows.shape[: ids.ndim])


def _window_sum(sets: Sets, equation: JaxprEqn, a: Value) -> np.ndarray:
    sizes = equation.params["window_dimensions"]
    return _over_windows(sets, a.ids, sizes, equation.params, "base_dilation", "window_dilation")


def _convolution(sets: Sets, equation: JaxprEqn, a: Value, kernel: Value) -> np.ndarray | None:
    """Every channel counts as feeding every other."""
    if kernel.varies or equation.params["batch_group_count"] > 1:
        return None
    of_input, of_kernel, of_result = equation.params["dimension_numbers"]
    ids = sets.mixed(a.ids.transpose(of_input), [1])
    sizes = [kernel.ids.shape[axis] for axis in of_kernel[2:]]
    found = _over_windows(sets, ids, sizes, equation.params, "lhs_dilation", "rhs_dilation")
    return found.transpose(np.argsort(of_result))


RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(
        """add add_any complex conj convert_element_type imag neg real reduce_precision
        sub""".split(),
        _sum,
    ),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    "conv_general_dilated": _convolution,
    "cumsum": lambda sets, equation, a: sets.mixed(a.ids, [equation.params["axis"]]),
    "div": _quotient,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _fft,
    "gather": _gather,
    "mul": _product,
    "reduce_sum": _reduce_sum,
    "reduce_window_sum": _window_sum,
    "select_n": _select,
    "triangular_solve": _triangular_solve,
}
