"""Where a problem's Jacobian and Hessian can be nonzero, and how to compute those entries."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compiler.jaxpr.precision import full_precision
from ..._compiler.jaxpr.walk import largest_array
from ..._compiler.memory import uncollected
from ..._compiler.sparsity.colouring import Colouring, Places, colour
from ..._compiler.sparsity.flow import pattern
from ..._compiler.sparsity.sets import distinct_pairs
from ..arrays import joined
from ..problem import Point, Problem

NUMBERS_AT_ONCE = 2**22  # in the largest array of the products that are taken together


class Entries(NamedTuple):
    objective: Array
    rows: Array
    gradient: Array
    jacobian: Array
    hessian: Array


class Sparsity:
    """The pattern for any values where `problem.data` has only a shape. May raise `TooDense`."""

    @full_precision()
    def __init__(self, problem: Problem, second_order: bool, most: float) -> None:
        n, m = problem.box.limits.shape[1], problem.n_rows
        has_forward = second_order or problem.functions.has_forward
        x, y = (jax.ShapeDtypeStruct((size,), problem.box.limits.dtype) for size in (n, m))

        def product(v: Array, x: Array, y: Array, data: list) -> Array:
            given = replace(problem, data=data)
            if has_forward:
                return _forward(given, Point(x, y), second_order, v)
            return _reverse(given, x, v)

        known = [None if isinstance(a, jax.ShapeDtypeStruct) else a for a in problem.data]
        with uncollected():
            program = jax.make_jaxpr(product)(x if has_forward else y, x, y, problem.data)
        rows, columns = pattern(program, [None, None, *known], most)
        found = Places(rows, columns) if has_forward else Places(n + columns, rows)
        hessian, below = found.where(found.rows < n), found.where(found.rows >= n)
        both_ways = np.concatenate([hessian, hessian.transposed], axis=1)
        self.hessian = Places(*distinct_pairs(*both_ways, limit=n))
        self.jacobian = Places(below.rows - n, below.columns)
        self.shape, self._second_order, self._has_forward = (n, m), second_order, has_forward
        self._largest = largest_array(program.jaxpr)

    @cached_property
    def _colouring(self) -> Colouring:
        return colour(self.hessian, self.jacobian, *self.shape, self._has_forward)

    def entries(self, problem: Problem, point: Point, second_order: bool) -> Entries:
        plan, x = self._colouring, point.x
        (objective, rows), gradient = jax.value_and_grad(problem.values, has_aux=True)(x)
        forward = partial(_forward, problem, point, second_order and self._second_order)
        found = joined(
            _by_colour(forward, plan.of_columns, self._largest, x.dtype),
            _by_colour(partial(_reverse, problem, x), plan.of_rows, self._largest, x.dtype),
        )

        def read(places: np.ndarray) -> Array:
            return found.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return Entries(objective, rows, gradient, read(plan.jacobian), read(plan.hessian))


def _forward(problem: Problem, point: Point, second_order: bool, v: Array) -> Array:
    """H v, then J v."""

    def slope_and_rows(x: Array) -> Array:
        if not second_order:
            return joined(jnp.zeros_like(x), problem.values(x)[1])
        (objective, rows), pullback = jax.vjp(problem.values, x)
        return joined(pullback((jnp.ones_like(objective), point.y))[0], rows)

    return jax.jvp(slope_and_rows, (point.x,), (v,))[1]


def _reverse(problem: Problem, x: Array, w: Array) -> Array:
    return jax.vjp(lambda x: problem.values(x)[1], x)[1](w)[0]


def _by_colour(product: Callable, colours: np.ndarray, size: int, dtype: Any) -> Array:
    """The products with each colour's indicator, one after another."""
    if not (count := int(colours.max(initial=-1)) + 1):
        return jnp.zeros(0, dtype)
    # Without the barrier, XLA would spend seconds on the constant indicators as it compiles.
    hidden = lax.optimization_barrier(colours.astype(np.int32))
    groups = min(count, math.ceil(count * size / NUMBERS_AT_ONCE))
    numbers = np.arange(groups * math.ceil(count / groups), dtype=np.int32).reshape(groups, -1)
    together = jax.vmap(lambda number: product((hidden == number).astype(dtype)))
    found = together(numbers[0]) if groups == 1 else lax.map(together, numbers)
    return found.reshape(numbers.size, -1)[:count].ravel()
