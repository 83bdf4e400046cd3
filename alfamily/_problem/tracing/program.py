"""One traced function, with the numbers that it read taken out as inputs.

So a program is what a function computes, whatever function object it came from. Integer arrays
and exponents stay in it: XLA needs to see them to make indexing and powers cheap.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..._compiler.jaxpr.clamping import clamped
from ..._compiler.jaxpr.modes import is_inexact
from ..._compiler.jaxpr.signature import content, signature
from ..._compiler.jaxpr.varying import Axes, forgetting, recall
from ..._compiler.jaxpr.walk import Apply, aval, bind, needed, walk, work
from ..kinks.finding import Kinks, find_kinks
from ..layout import strongly_typed


class Program:
    """Tracing appends to `constants`: the closed-over arrays, then the scalars of each dtype."""

    def __init__(
        self, function: Callable, inputs: tuple, arrays: Sequence, constants: list, axes: Axes
    ) -> None:
        # A new function each time, too: JAX would reuse an earlier trace of the same object.
        def on_each_device(*given: Any) -> Any:
            return function(*(recall(a, axes) for a in given[:-1]), given[-1])

        traced, self.output = jax.make_jaxpr(on_each_device, return_shape=True)(*inputs, arrays)
        if any(isinstance(a, jax.Ref) for a in (*traced.consts, *arrays)):
            raise TypeError(
                "A function uses a jax.Ref from outside it, which a solve cannot read or write. "
                "Read it before the call, and pass ref[...] in args."
            )
        # While JAX's copy of a NumPy constant is held, JAX reuses it, and misses a change.
        self.jaxpr = clamped(ClosedJaxpr(traced.jaxpr, [None] * len(traced.consts)).jaxpr)
        self._input_count, self._array_count, self.axes = len(inputs), len(arrays), axes

        def place_of(constant: Any) -> int:
            constants.append(constant)
            return len(arrays) + len(constants) - 1

        self._constants = [
            _copy(constant) if _stays(constant) else place_of(_own(constant))
            for constant in traced.consts
        ]
        scalars: dict[np.dtype, list] = {}
        self._scalar_index: dict[tuple[JaxprEqn, int], int] = {}
        for equation in needed(self.jaxpr):
            for place, operand in enumerate(equation.invars):
                if isinstance(operand, Literal) and _is_input(equation, place):
                    own = scalars.setdefault(aval(operand).dtype, [])
                    self._scalar_index[equation, place] = len(own)
                    own.append(operand.val)
        with np.errstate(over="ignore"):
            self._scalars = {dtype: place_of(np.array(v, dtype)) for dtype, v in scalars.items()}

    def key(self) -> Hashable:
        kept = tuple(c if isinstance(c, int) else content(c) for c in self._constants)
        return signature(self.jaxpr, _is_input), kept, jax.tree.structure(self.output)

    def reads(self, place: int) -> bool:
        """Whether any result depends on this one of the arrays."""
        variable = self.jaxpr.invars[self._input_count + place]
        operands = (v for equation in needed(self.jaxpr) for v in equation.invars)
        return any(v is variable for v in (*operands, *self.jaxpr.outvars))

    def work(self, only: str | None = None) -> int:
        """About how many entries one call computes from x."""
        return work(self.jaxpr, self._is_x, only)

    def kinks(self, results: range) -> Kinks:
        """Those on the way from x to the given results."""
        return find_kinks(self.cut_to(results), self._is_x)

    def cut_to(self, results: range) -> Any:
        """The jaxpr of only some of the results."""
        cut = self.jaxpr.replace(outvars=[self.jaxpr.outvars[k] for k in results])
        return cut.replace(eqns=needed(cut))

    def as_function(self, results: range) -> tuple[Callable, tuple]:
        """The floating results, from the inputs and all else that they read; and those shapes."""
        jaxpr, fixed, count = self.cut_to(results), len(self._constants), self._input_count

        def function(inputs: list, constants: list, arrays: list) -> list[Array]:
            found = walk(jaxpr, [*constants, *inputs, *arrays], bind)
            return [jnp.asarray(a) for a in found if is_inexact(jnp.asarray(a))]

        shapes = [aval(v) for v in (*jaxpr.constvars, *jaxpr.invars)]
        return function, (shapes[fixed:][:count], shapes[:fixed], shapes[fixed + count :])

    def __call__(
        self, inputs: tuple, data: Sequence, results: range, apply: Apply = bind
    ) -> list[Array]:
        """`data` is the arrays, and then the constants. What `Lifting` adds to x is left out."""
        inputs = inputs[0][: aval(self.jaxpr.invars[0]).size], *inputs[1:]

        def with_scalars(equation: JaxprEqn, operands: list) -> Sequence:
            for place, operand in enumerate(equation.invars):
                if (index := self._scalar_index.get((equation, place))) is not None:
                    vector = data[self._scalars[aval(operand).dtype]]
                    operands[place] = lax.index_in_dim(vector, index, keepdims=False)
            return apply(equation, operands)

        constants = [data[c] if isinstance(c, int) else c for c in self._constants]
        jaxpr = self.cut_to(results)
        with forgetting(self.axes):
            found = walk(jaxpr, [*constants, *inputs, *data[: self._array_count]], with_scalars)
        return [
            jnp.asarray(a, aval(v).dtype) if isinstance(v, Literal) else a
            for a, v in zip(found, jaxpr.outvars, strict=True)
        ]

    @property
    def _is_x(self) -> list[bool]:
        fixed = len(self._constants)
        return [k == fixed for k in range(fixed + len(self.jaxpr.invars))]


def _is_input(equation: JaxprEqn, place: int) -> bool:
    operand = aval(equation.invars[place])
    is_exponent = equation.primitive.name == "pow" and place == 1
    return operand.ndim == 0 and jnp.issubdtype(operand.dtype, jnp.floating) and not is_exponent


def _stays(constant: Any) -> bool:
    is_index = isinstance(constant.dtype, np.dtype) and constant.dtype.kind in "bi"
    return is_index and not isinstance(constant, jax.core.Tracer)


def _copy(constant: Any) -> Any:
    """As a NumPy array, unless it has 64 bits while JAX would round those of NumPy to 32."""
    is_wide = jax.dtypes.canonicalize_dtype(constant.dtype) != constant.dtype
    return constant if is_wide and isinstance(constant, jax.Array) else np.array(constant)


def _own(constant: Any) -> Any:
    """A NumPy array is copied, since the user may write to it."""
    if isinstance(constant, jax.Array):
        is_weak = getattr(constant, "weak_type", False)
        if not is_weak or isinstance(constant, jax.core.Tracer):
            return strongly_typed(constant)
    return np.array(constant)
