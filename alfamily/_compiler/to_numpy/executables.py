"""Have XLA compile the equations that are not translated, and call them from NumPy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .. import xla_options
from ..core.meaning import lane_count
from ..jaxpr.signature import ByIdentity
from ..jaxpr.walk import aval, bind, callee, operation_count, work
from ..memory import uncollected
from .loops import Meter, Shared

OPERATIONS_PER_CALL = 60  # NumPy operations that take as long as one call into XLA
# Optimising one operation takes as long as it saves on this many entries.
ENTRIES_PER_OPERATION = 2_500_000
CALLS_IN_SIGHT = 40  # about as many as any use makes


class _Executable:
    """An equation on `width` lanes. It is optimised once its calls have paid for that."""

    def __init__(self, equation: JaxprEqn, width: int, varies: tuple[bool, ...]) -> None:
        def evaluate(*inputs: Any) -> list:
            return bind(equation, inputs)

        axes = tuple(0 if own else None for own in varies)
        self._function = jax.vmap(evaluate, axes) if width > 1 else evaluate
        self._calls_to_pay: float = math.inf
        if (called := callee(equation)) is not None:
            depends = [False] * len(called.consts) + [own or width == 1 for own in varies]
            entries = 1 + width * work(called.jaxpr, depends)
            self._calls_to_pay = ENTRIES_PER_OPERATION * operation_count(called.jaxpr) // entries
        if self._calls_to_pay <= CALLS_IN_SIGHT:
            self._calls_to_pay = 0
        self._compiled: Callable | None = None

    def __call__(self, meter: Meter, inputs: list) -> list[np.ndarray]:
        meter.operations += OPERATIONS_PER_CALL
        if self._compiled is None or self._calls_to_pay == 0:
            flags = xla_options.QUICK if self._calls_to_pay == 0 else xla_options.QUICKEST
            self._compiled = jax.jit(self._function, compiler_options=xla_options.options(flags))
            with uncollected():
                found = self._compiled(*inputs)
        else:
            found = self._compiled(*inputs)
        self._calls_to_pay -= 1
        if found:
            found[0].block_until_ready()  # unlike reading it, this wait gives way to Ctrl-C
        return [np.asarray(a) for a in found]


def executable(kept: dict, width: int, equation: JaxprEqn, varies: tuple[bool, ...]) -> Callable:
    """Run an equation on `width` lanes at a time, so that their number changes no shape.

    What is compiled is `kept` there.
    """
    width = width if any(varies) else 1
    key = (ByIdentity(callee(equation) or equation), width, varies if width > 1 else None)
    if key not in kept:
        kept[key] = _Executable(equation, width, varies)
    call, results = kept[key], [aval(v) for v in equation.outvars]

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
