"""Gathers and scatters in NumPy, as `rules.py` has the other operations.

Each is brought to one form: for every entry that is read or written, its place in the flattened
operand, and whether its window lay inside that operand.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..jaxpr.walk import aval
from .rules import Rule, filled, lane_count, result_of

Locate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def locator(
    operand: tuple[int, ...], entries: tuple[int, ...], numbers: Sequence, sizes: Sequence[int]
) -> Locate:
    """`numbers` are a gather's or a scatter's dimension numbers, which mean the same in turn."""
    window_axes, dropped, indexed, batched, batched_indices = numbers
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    windowed = [axis for axis in range(len(operand)) if axis not in (*dropped, *batched)]
    index_axes = [axis for axis in range(len(entries)) if axis not in window_axes]
    counters = np.indices((*entries, 1), sparse=True)
    offsets = np.zeros((*entries, 1), np.intp)
    own_axes = (*window_axes, *(index_axes[axis] for axis in batched_indices))
    for own, axis in zip(own_axes, (*windowed, *batched), strict=True):
        offsets += counters[own] * strides[axis]
    last: tuple = (None, None)  # most indices are constants, and so the same array each time

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal last
        if (known := last)[0] is indices:
            return known[1]
        places, inside = offsets, np.ones(offsets.shape, bool)
        for column, axis in enumerate(indexed):
            start = np.expand_dims(indices[..., column, :], window_axes).astype(np.intp)
            kept = np.clip(start, 0, operand[axis] - sizes[axis])
            places, inside = places + kept * strides[axis], inside & (kept == start)
        last = indices, (places, inside)
        return places, inside

    return locate


def _read(operand: np.ndarray, places: np.ndarray) -> np.ndarray:
    flat = operand.reshape(-1, operand.shape[-1])
    if places.shape[-1] == 1:
        return flat.take(places[..., 0], axis=0)
    return flat[places, np.arange(flat.shape[1])]


def _gather(equation: JaxprEqn) -> Callable:
    given, result = equation.params, result_of(equation)
    operand = aval(equation.invars[0]).shape
    locate = locator(operand, result.shape, given["dimension_numbers"], given["slice_sizes"])
    if given["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return lambda a, indices: _read(a, locate(indices)[0])
    filler = np.asarray(given["fill_value"]).astype(result.dtype)

    def gather(a: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, inside = locate(indices)
        return np.where(inside, _read(a, places), filler)

    return gather


def _dynamic_slice(equation: JaxprEqn) -> Callable:
    shape = result_of(equation).shape
    if not (axes := tuple(range(len(shape)))):
        return lambda a: a
    locate = locator(aval(equation.invars[0]).shape, shape, (axes, (), axes, (), ()), shape)
    return lambda a, *starts: _read(a, locate(np.stack(np.broadcast_arrays(*starts)))[0])


def window_of_scatter(equation: JaxprEqn) -> list[int]:
    """Its size along each axis of the operand, as a gather's `slice_sizes`."""
    operand, _, entries = (aval(v).shape for v in equation.invars)
    numbers = equation.params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(entries[axis] for axis in numbers.update_window_dims)
    return [1 if axis in dropped else next(window) for axis in range(len(operand))]


def _scatter(write: Callable) -> Rule:
    def rule(equation: JaxprEqn) -> Callable:
        operand, _, entries = (aval(v).shape for v in equation.invars)
        numbers = equation.params["dimension_numbers"]
        locate = locator(operand, entries, numbers, window_of_scatter(equation))
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP

        def scatter(a: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            lanes, (places, inside) = lane_count((a, indices, updates)), locate(indices)
            if lanes > 1:
                places, updates = places * lanes + np.arange(lanes), filled(updates, entries, lanes)
            if not (clips or inside.all()):
                inside = filled(inside, entries, lanes)
                places, updates = places[inside], updates[inside]
            whole = filled(a, operand, lanes)
            write(whole.reshape(-1), places.ravel(), updates.ravel())
            return whole

        return scatter

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-max": _scatter(np.maximum.at),
}
