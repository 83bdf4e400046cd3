"""Have XLA compile the equations that are not translated, and call them from NumPy."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import export
from jax.extend.core import JaxprEqn

from .. import devices, xla_options
from ..core.meaning import lane_count
from ..core.recipes import Recipe, recipe
from ..jaxpr.signature import ByIdentity
from ..jaxpr.walk import Shapes, aval, bind, callee, operation_count, shapes_of, work
from ..memory import uncollected
from ..store.encoding import NotStorable
from .loops import Meter, Shared, blank

OPERATIONS_PER_CALL = 60  # NumPy operations that take as long as one call into XLA
# Optimising one operation takes as long as it saves on this many entries.
ENTRIES_PER_OPERATION = 2_500_000
CALLS_IN_SIGHT = 40  # about as many as any use makes


class Jitted:
    """A function of arrays of the given shapes, compiled once for each set of XLA's flags."""

    def __init__(self, function: Callable, shapes: Shapes = ()) -> None:
        self._function, self._shapes = function, shapes
        self._compiled: dict[xla_options.Flags, Callable] = {}

    def __call__(self, flags: xla_options.Flags, inputs: list) -> list[jax.Array]:
        if flags in self._compiled:
            return self._compiled[flags](*inputs)
        self._compiled[flags] = jax.jit(self._function, compiler_options=xla_options.options(flags))
        with uncollected():
            return self._compiled[flags](*inputs)

    def as_plain_data(self) -> tuple[bytes]:
        """As StableHLO, which XLA must still compile."""
        if (platform := devices.default_platform()) == "other":
            raise NotStorable("the platform has no known name")
        shapes = [jax.ShapeDtypeStruct(*like) for like in self._shapes]
        try:
            exported = export.export(jax.jit(self._function), platforms=[platform])(*shapes)
            return (bytes(exported.serialize()),)
        except (NotImplementedError, ValueError) as error:
            raise NotStorable("JAX cannot export an operation") from error


class Executables:
    """Those of one program. Each takes `width` lanes at a time, so their number changes no shape.

    What XLA compiles is `kept` there, for other programs too.
    """

    def __init__(self, kept: dict[Hashable, Jitted], width: int) -> None:
        self._kept, self._width = kept, width
        self._calls: dict[Hashable, Recipe] = {}

    def __call__(self, equation: JaxprEqn, varies: tuple[bool, ...]) -> Recipe:
        width = self._width if any(varies) else 1
        key = (ByIdentity(callee(equation) or equation), width, varies if width > 1 else None)
        if key not in self._kept:
            self._kept[key] = _jitted(equation, width, varies)
        if key not in self._calls:
            calls = _calls_to_pay(equation, width, varies)
            self._calls[key] = _optimised_after(calls, self._kept[key])
        return _on_lanes(width, varies, shapes_of(equation.outvars), self._calls[key])


def _jitted(equation: JaxprEqn, width: int, varies: tuple[bool, ...]) -> Jitted:
    def evaluate(*inputs: Any) -> list:
        return bind(equation, inputs)

    if width == 1:
        return Jitted(evaluate, shapes_of(equation.invars))
    given = zip(map(aval, equation.invars), varies, strict=True)
    shapes = tuple(((width,) * own + like.shape, like.dtype) for like, own in given)
    return Jitted(jax.vmap(evaluate, tuple(0 if own else None for own in varies)), shapes)


def _calls_to_pay(equation: JaxprEqn, width: int, varies: tuple[bool, ...]) -> float:
    """For optimising it."""
    if (called := callee(equation)) is None:
        return math.inf
    depends = [False] * len(called.consts) + [own or width == 1 for own in varies]
    entries = 1 + width * work(called.jaxpr, depends)
    calls = ENTRIES_PER_OPERATION * operation_count(called.jaxpr) // entries
    return calls if calls > CALLS_IN_SIGHT else 0


@recipe
def _optimised_after(calls: float, source: Jitted | tuple[bytes]) -> Callable:
    if not isinstance(source, Jitted):
        source = Jitted(export.deserialize(bytearray(*source)).call)

    def call(meter: Meter, inputs: list) -> list[np.ndarray]:
        nonlocal calls
        meter.operations += OPERATIONS_PER_CALL
        found = source(xla_options.QUICKEST if calls > 0 else xla_options.QUICK, inputs)
        calls -= 1
        if found:
            found[0].block_until_ready()  # unlike reading it, this wait gives way to Ctrl-C
        return [np.asarray(a) for a in found]

    return call


@recipe
def _on_lanes(width: int, varies: tuple[bool, ...], results: Shapes, call: Callable) -> Callable:
    def run(meter: Meter, *inputs: Any) -> list[np.ndarray]:
        count = lane_count(inputs)
        if count == width == 1:
            return [a[..., None] for a in call(meter, [_share(a, 0) for a in inputs])]
        wholes = blank(results, count)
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
