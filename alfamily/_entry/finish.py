"""Solve in float64 what has stalled in float32, and round the answer.

float32 describes the user's numbers, and need not be the solver's. The second solve is made only
once one is needed, so only a call that may compile, and that sees its own result, can have it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._backends.algorithm import Algorithm, Inputs, algorithm_for
from .._compiler import devices
from .._compiler.jaxpr.widening import as_wide
from .._problem.layout import is_outermost, is_traced
from .._results.assembly import assemble
from .._results.solution import Solution
from .._solve.status import Status


def stalled_rows(algorithm: Algorithm, found: Solution, tol: Any) -> np.ndarray:
    """Of the solves that float64 may finish. A single one is row 0."""
    is_seen = is_outermost() and not is_traced(found)
    if not (is_seen and algorithm.functions.can_be_widened and tol >= np.finfo(np.float32).eps):
        return np.zeros(0, int)
    is_stalled = np.asarray(found.status) == Status.STALLED
    if algorithm.functions.parts.kink_count and not algorithm.functions.rounds_kinks:
        is_stalled &= ~np.asarray(found._is_on_kink)  # it will be solved again in any case
    return np.flatnonzero(is_stalled)


def finished(
    algorithm: Algorithm,
    given: Any,
    stalled: Solution,
    solve: Callable[[Algorithm, Any], Solution],
) -> Solution:
    """`given` is the `Inputs` of the stalled solve, or the `Batch` of several.

    Each starts again from the user's start, and keeps its first result unless it succeeds.
    """
    first = jax.device_get(stalled)
    given = jax.tree.map(_as_jax_takes_it, given)
    if isinstance(given, Inputs):
        given = _widened(given, algorithm, first)
    else:
        given = type(given)(*(_widened(inputs, algorithm, first) for inputs in given))
    with jax.enable_x64(), jax.default_device(devices.find("cpu")):
        wide = algorithm_for(algorithm.functions.widened, algorithm.options, assemble)
        second = jax.device_get(solve(wide, given))
    with np.errstate(over="ignore"):
        second = jax.tree.map(lambda a, like: np.asarray(a, like.dtype), second, first)

    def chosen(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where(
            np.expand_dims(second.success, tuple(range(second.success.ndim, old.ndim))), new, old
        )

    costs = jax.tree.map(np.add, first.stats, second.stats)
    return replace(
        jax.tree.map(chosen, second, first),
        stats=replace(costs, _backend=first.stats._backend),
        history=first.history and _joined(first, second),
    )


def _as_jax_takes_it(array: Any) -> np.ndarray:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _widened(inputs: Inputs, algorithm: Algorithm, first: Solution) -> Inputs:
    """The user's data stays as it is. The last of it may be the solver's own, the kinks' widths."""
    wide, count = jax.tree.map(as_wide, inputs), len(inputs.data) - algorithm.functions.rounds_kinks
    left = None if inputs.max_steps is None else inputs.max_steps - first.stats.steps.max()
    return wide._replace(data=inputs.data[:count] + wide.data[count:], max_steps=left)


def _joined(first: Solution, second: Solution) -> Any:
    """The second history goes on where the first ended."""
    steps = np.asarray(first.stats.steps)[..., None]

    def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        places = np.arange(old.shape[steps.ndim - 1]) - steps
        places = np.expand_dims(places, tuple(range(places.ndim, old.ndim)))
        return np.where(places > 0, np.take_along_axis(new, places.clip(0), steps.ndim - 1), old)

    return jax.tree.map(joined, first.history, second.history)
