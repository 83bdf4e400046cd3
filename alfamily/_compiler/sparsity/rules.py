"""How the sets pass through the linear operations that are not lowered to the core.

A rule gives the sets of the result, in a shape that broadcasts to it, or `None` to decline.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from numpy.lib.stride_tricks import sliding_window_view

from .sets import ID, MOST_WORK, ZERO, Sets
from .values import Value

Rule = Callable[..., Any]
"""Takes the sets, the equation and its operands."""


def _sum(sets: Sets, _: JaxprEqn, *terms: Value) -> np.ndarray:
    return sets.union(*(a.ids for a in terms))


def _fft(sets: Sets, equation: JaxprEqn, a: Value) -> np.ndarray:
    return sets.mixed(a.ids, range(a.ids.ndim)[-len(equation.params["fft_lengths"]) :])


def _triangular_solve(sets: Sets, equation: JaxprEqn, a: Value, b: Value) -> np.ndarray | None:
    axis = b.ids.ndim - (2 if equation.params["left_side"] else 1)
    return None if a.varies else sets.mixed(b.ids, [axis])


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
    **dict.fromkeys(("complex", "conj", "imag", "real"), _sum),
    "conv_general_dilated": _convolution,
    "cumsum": lambda sets, equation, a: sets.mixed(a.ids, [equation.params["axis"]]),
    "fft": _fft,
    "reduce_window_sum": _window_sum,
    "triangular_solve": _triangular_solve,
}
