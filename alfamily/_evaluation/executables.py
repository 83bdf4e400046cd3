"""Compile the evaluations that a solve on the host asks for, and call them from NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._jaxpr.numpy_loops import Meter, Shared
from .._jaxpr.numpy_rules import lane_count
from .._jaxpr.signature import ByIdentity
from .._jaxpr.walk import aval, bind, callee
from .functions import TracedFunctions

OPERATIONS_PER_CALL = 60  # NumPy operations that take as long as one call into XLA


def executable(
    functions: TracedFunctions,
    width: int,
    options: dict[str, Any] | None,
    equation: JaxprEqn,
    varies: tuple[bool, ...],
) -> Callable:
    """Run an equation on `width` lanes at a time, so that their number changes no shape."""
    width = width if any(varies) else 1
    key = (ByIdentity(callee(equation) or equation), width, varies if width > 1 else None)
    if key not in functions.executables:

        def evaluate(*inputs: Any) -> list:
            return bind(equation, inputs)

        axes = [0 if own else None for own in varies]
        batched = jax.vmap(evaluate, tuple(axes)) if width > 1 else evaluate
        functions.executables[key] = jax.jit(batched, compiler_options=options)
    compiled, results = functions.executables[key], [aval(v) for v in equation.outvars]

    def call(meter: Meter, inputs: list) -> list[np.ndarray]:
        meter.operations += OPERATIONS_PER_CALL
        found = compiled(*inputs)
        if found:
            found[0].block_until_ready()  # unlike reading it, this wait gives way to Ctrl-C
        return [np.asarray(a) for a in found]

    def run(meter: Meter, *inputs: Any) -> list[np.ndarray]:
        count = lane_count(inputs)
        if count == width == 1:
            return [a[..., None] for a in call(meter, [_share(a, 0) for a in inputs])]
        wholes = [np.empty((*a.shape, count), a.dtype) for a in results]
        for start in range(0, count, width):
            end = min(start + width, count)
            # A lane to spare repeats the last point, so no other point is ever evaluated.
            lanes = np.minimum(np.arange(start, start + width), end - 1) if width > 1 else start
            given = [_share(a, lanes if own else 0) for a, own in zip(inputs, varies, strict=True)]
            for whole, part in zip(wholes, call(meter, given), strict=True):
                part = np.moveaxis(part[: end - start], 0, -1) if width > 1 else part[..., None]
                whole[..., start:end] = part
        return wholes

    return run


def _share(array: Any, lanes: Any) -> Any:
    """What one lane holds; or, for an array of lanes, what they hold on a leading axis."""
    if isinstance(array, Shared):
        return array.value
    if isinstance(lanes, int):
        return array[..., lanes % array.shape[-1]]
    return np.moveaxis(array, -1, 0)[lanes % array.shape[-1]]
