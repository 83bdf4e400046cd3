"""The change in an answer that keeps its optimality conditions, to first order.

    K [ dx ]     [ d(∇L) ]
      [ dy ] = - [  dc   ]

The right side is the change that the data and the bounds make at fixed x and y. K is in `kkt.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.interface import where_defined
from .._problem.box import Box
from . import kkt
from .answer import Answer
from .ground import Barrier, Ground


class Linearised(NamedTuple):
    slope: Array
    """The Lagrangian's gradient."""
    by_point: Callable
    """The change in the `conditions`, from `(dx, dy)`."""
    by_data: tuple[Array, ...]
    d_limits: Array


def change_in_answer(
    linear: Linearised, box: Box, ground: Ground, barrier: Barrier | None, solve: Callable
) -> Answer:
    """Each variable first moves with the bound that holds it, or that presses harder on it."""
    (slope, by_point, by_data, moved), (point, _, active, _) = linear, ground
    is_held = box.inward * active.sides[None] > 0
    stiffness = jnp.zeros_like(moved) if barrier is None else barrier.stiffness
    follows = is_held | (stiffness > stiffness[::-1])
    with_bounds = jnp.sum(jnp.where(follows, moved, 0), axis=0)
    lag = jnp.where(stiffness > 0, with_bounds[None] - moved, 0)

    def total(dx: Array, dy: Array) -> list[Array]:
        return [a + b for a, b in zip(by_point(with_bounds + dx, dy), by_data, strict=True)]

    in_x, in_rows, _ = total(jnp.zeros_like(point.x), jnp.zeros_like(point.y))
    residual = active.joined(in_x + jnp.sum(stiffness * lag, axis=0), in_rows)
    product = kkt.matrix(by_point, active, barrier)
    found = lax.custom_linear_solve(product, residual, lambda _, b: solve(b), symmetric=True)
    dx, dy = active.parts(-found)
    d_slope, d_rows, along_the_path = total(dx, dy)
    pull = jnp.where(stiffness > 0, stiffness * (dx[None] + lag), 0)
    dz = box.inward * (jnp.where(is_held, d_slope[None], 0) - pull)

    # Without a barrier, the envelope theorem gives that of f even where dx is not known.
    d_fun = by_data[2] + jnp.sum(point.y * by_data[1])
    d_fun += jnp.sum(jnp.where(active.free, 0, where_defined(~active.free, slope)) * with_bounds)
    if barrier is not None:
        d_fun = jnp.where(jnp.any(barrier.y > 0) | jnp.any(barrier.z > 0), along_the_path, d_fun)
    return Answer(with_bounds + dx, dy, dz, d_fun, d_rows)
