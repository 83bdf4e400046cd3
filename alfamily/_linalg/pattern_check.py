"""Check the entries of a sparse Jacobian and Hessian against products from autodiff."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evaluation import xla
from .._problem.arrays import epsilon, largest, stand_in
from .._problem.problem import Point, Problem
from .interface import Algebra

# An entry can be zero, or undefined, on one side of zero or of a threshold.
RANGES = ((0.1, 1.0), (-1.0, -0.1), (-3.0, 3.0), (-3.0, 3.0), (1.0, 30.0))


def has_every_entry(algebra: Algebra, problem: Problem) -> bool:
    """At a few random points. Floats of which `problem.data` has only a shape are random too."""
    limits, random = problem.box.limits, np.random.default_rng(0)
    n, dtype = limits.shape[1], limits.dtype

    @partial(jax.jit, compiler_options=xla.options(xla.QUICKEST))
    def disagrees(data: list, x: Array, y: Array, v: Array) -> Array:
        given = replace(problem, data=data)

        def slope_and_rows(x: Array) -> tuple[Array, Array]:
            (fun, rows), pullback = jax.vjp(given.values, x)
            return pullback((jnp.ones_like(fun), y))[0], rows

        here = algebra.differentiate(given, Point(x, y), second_order=True)
        bend, change = jax.jvp(slope_and_rows, (x,), (v,))[1]
        return _differ(here.push(v), change, here.row_sizes(v)) | _differ(
            here.hessian_product(v), bend, here.hessian_sizes(v)
        )

    def drawn(like: object, low: float, high: float) -> object:
        if isinstance(like, jax.ShapeDtypeStruct) and jnp.issubdtype(like.dtype, jnp.floating):
            return random.uniform(low, high, like.shape).astype(like.dtype)
        return stand_in(like)

    def disagrees_within(low: float, high: float) -> bool:
        x, v = random.uniform(low, high, n).astype(dtype), random.uniform(0.5, 1, n).astype(dtype)
        y = random.uniform(0.5, 1, problem.n_rows).astype(dtype)
        data = [drawn(a, 0.1, 1) for a in problem.data]
        return bool(disagrees(data, x, y, v))

    return not any(disagrees_within(*each) for each in RANGES)


def _differ(found: Array, exact: Array, terms: Array) -> Array:
    """An entry that cancels to zero leaves rounding of the size of the others."""
    is_defined = jnp.isfinite(found) & jnp.isfinite(exact)
    typical = largest(jnp.where(is_defined, terms, 0))
    allowed = epsilon(found) ** 0.4 * (terms + abs(exact)) + 100 * epsilon(found) * typical
    return jnp.any(is_defined & (abs(found - exact) > allowed))
