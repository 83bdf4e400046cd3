"""Trace the user's functions once, into programs on a flat x that the solver can reuse."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import Array

from .._jaxpr.walk import largest_array, operation_count
from .._problem.layout import Layout, flatten
from .._problem.semi_infinite import SemiInfinite
from . import calls
from .partition import Skeleton


class Statement(NamedTuple):
    """The problem as the user gave it, apart from the start and the bounds."""

    f: Callable
    ineq: Callable | None
    eq: Callable | None
    semi_infinite: tuple[SemiInfinite, ...]
    args: tuple
    constants: list
    """The leaves of x0 that are not variables."""


class _Program:
    """A jaxpr. Traced values that the function closed over become data, and so get derivatives."""

    def __init__(self, function: Callable, inputs: tuple, arrays: Sequence, captured: list) -> None:
        traced, self.output = jax.make_jaxpr(function, return_shape=True)(*inputs, arrays)
        self.jaxpr, self.n_arrays = traced.jaxpr, len(arrays)
        self.constants: list[Any] = list(traced.consts)
        self.places: dict[int, int] = {}
        for index, constant in enumerate(traced.consts):
            if isinstance(constant, jax.core.Tracer):
                self.places[index] = len(arrays) + len(captured)
                self.constants[index] = None
                captured.append(constant)

    def __call__(self, inputs: tuple, data: Sequence) -> list[Array]:
        constants = [
            data[self.places[i]] if i in self.places else c for i, c in enumerate(self.constants)
        ]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *inputs, *data[: self.n_arrays])


class TracedFunctions:
    """The `Functions` of a statement. Their data is the statement's arrays, then `captured`."""

    def __init__(
        self, skeleton: Skeleton, arrays: Sequence, layout: Layout, dtype: Any, captured: list
    ) -> None:
        self.skeleton, self.x_layout, self.dtype = skeleton, layout, dtype
        x = jax.ShapeDtypeStruct((layout.size,), dtype)
        statement: Statement = skeleton.fill(arrays)
        for name in ("f", "ineq", "eq"):
            if name == "f" or getattr(statement, name) is not None:
                calls.require_function(name, getattr(statement, name))

        self._finite = _Program(self._call_finite, (x,), arrays, captured)
        self.ineq_layout, self.eq_layout = map(Layout.of, self._finite.output[1:])
        self.n_ineq, self.n_eq = self.ineq_layout.size, self.eq_layout.size

        self._profiles = [
            _Program(
                lambda x, t, arrays, which=which: self._call_profile(which, x, t, arrays),
                (x, jax.ShapeDtypeStruct((constraint.lower.size,), dtype)),
                arrays,
                captured,
            )
            for which, constraint in enumerate(statement.semi_infinite)
        ]
        self.profile_shapes = [program.output.shape for program in self._profiles]
        self.largest_array = max(largest_array(p.jaxpr) for p in (self._finite, *self._profiles))
        self.operation_count = operation_count(self._finite.jaxpr)
        self._values = jax.jit(self._stacked_values)  # so that JAX differentiates it only once

    def values(self, x: Array, data: Any, nodes: tuple[Array, ...]) -> tuple[Array, Array]:
        return self._values(x, data, nodes)

    def profile(self, which: int, x: Array, data: Any, t: Array) -> Array:
        return self._profiles[which]((x, t), data)[0].ravel()

    def _stacked_values(self, x: Array, data: Any, nodes: tuple[Array, ...]) -> tuple[Array, Array]:
        objective, *leaves = self._finite((x,), data)
        split = len(self.ineq_layout.shapes)
        at_nodes = [self._at_nodes(which, x, data, own) for which, own in enumerate(nodes)]
        ineq = flatten([*leaves[:split], *at_nodes], self.dtype)
        # An inequality with an infinite limit, such as x - inf, always holds.
        ineq = jnp.where(ineq == -jnp.inf, -1, ineq)
        return objective, flatten([ineq, *leaves[split:]], self.dtype)

    def _at_nodes(self, which: int, x: Array, data: Any, nodes: Array) -> Array:
        def own_component(component: Array, t: Array) -> Array:
            return self.profile(which, x, data, t)[component]

        return jax.vmap(jax.vmap(own_component, (None, 0)))(jnp.arange(len(nodes)), nodes)

    def _call_finite(self, x: Array, arrays: Sequence) -> tuple[Array, Any, Any]:
        statement: Statement = self.skeleton.fill(arrays)
        arguments = (self.x_layout.unflatten(x, statement.constants), *statement.args)
        return (
            calls.objective(statement.f, arguments, self.dtype),
            calls.constraints("ineq", statement.ineq, arguments, self.dtype),
            calls.constraints("eq", statement.eq, arguments, self.dtype),
        )

    def _call_profile(self, which: int, x: Array, t: Array, arrays: Sequence) -> Array:
        statement: Statement = self.skeleton.fill(arrays)
        constraint = statement.semi_infinite[which]
        arguments = (
            self.x_layout.unflatten(x, statement.constants),
            constraint.at(t),
            *statement.args,
        )
        values = calls.constraints("semi_infinite", constraint.g, arguments, self.dtype)
        leaves = jax.tree.leaves(values)
        return leaves[0] if len(leaves) == 1 else flatten(leaves, self.dtype)
