"""Minimise a quadratic model over a ball and a box, with Hessian-vector products alone.

Conjugate gradients run on the variables that are free. Their step is projected into the box, the
variables that it takes to a bound are held, and the others go on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.krylov import Operator
from .._problem.arrays import epsilon, scalar, select
from .._problem.box import Box
from .._problem.loops import while_loop
from .interface import is_binding

MOST_FACES = 20  # bounds the work of a step; the next goes on from where it stopped
MOST_ITERATIONS = 1000  # likewise, on one face
PROJECTIONS = 4  # shortenings of a projected step before it stops at the first bound in its way


class _Face(NamedTuple):
    x: Array
    slope: Array
    """The model's gradient at x."""
    decrease: Array
    free: Array
    faces: Array
    goes_on: Array


def model_step(
    hessian: Operator, gradient: Array, box: Box, centre: Array, radius: Array, wanted: Array
) -> tuple[Array, Array]:
    """A point of the box that lowers the model, and by how much."""
    free = ~is_binding(box, centre, gradient)
    size = jnp.linalg.norm(jnp.where(free, gradient, 0))
    target = size * jnp.clip(size, epsilon(centre) ** 0.5, 1e-2)

    def next_face(now: _Face) -> _Face:
        def on_face(v: Array) -> Array:
            return jnp.where(now.free, hessian(v), 0)

        step = steihaug(on_face, jnp.where(now.free, now.slope, 0), now.x - centre, radius, target)
        x, change, decrease = _project(hessian, now.slope, box, now.x, step)
        hit = now.free & (step != 0) & (box.distance_to_bound(x, step) <= 0)
        return _Face(
            x,
            now.slope + change,
            now.decrease + decrease,
            now.free & ~hit,
            now.faces + 1,
            jnp.any(hit),
        )

    first = _Face(centre, gradient, scalar(0, centre), free, jnp.int32(0), wanted)
    last = while_loop(lambda now: now.goes_on & (now.faces < MOST_FACES), next_face, first)
    return last.x, last.decrease


def steihaug(hessian: Operator, slope: Array, offset: Array, radius: Array, target: Array) -> Array:
    """Conjugate gradients, to a residual of `target` or until `offset + step` meets the ball."""
    most = min(MOST_ITERATIONS, 10 * slope.size)

    def iterate(now: tuple) -> tuple:
        step, residual, direction, squared, count = now
        product = hessian(direction)
        curvature = jnp.sum(direction * product)
        to_edge = _to_sphere(offset + step, direction, radius)
        inside = curvature * to_edge > squared
        length = jnp.where(inside, squared / curvature, to_edge)
        residual = residual - length * product
        new_squared = jnp.where(inside, jnp.sum(residual**2), 0)
        return (
            step + length * direction,
            residual,
            residual + new_squared / squared * direction,
            new_squared,
            count + 1,
        )

    first = (jnp.zeros_like(slope), -slope, -slope, jnp.sum(slope**2), jnp.int32(0))
    return while_loop(lambda now: (now[3] > target**2) & (now[4] < most), iterate, first)[0]


def _to_sphere(point: Array, direction: Array, radius: Array) -> Array:
    along, squared = jnp.sum(point * direction), jnp.sum(direction**2)
    spare = jnp.maximum(radius**2 - jnp.sum(point**2), 0)
    return (jnp.sqrt(along**2 + squared * spare) - along) / squared


def _project(
    hessian: Operator, slope: Array, box: Box, x: Array, step: Array
) -> tuple[Array, Array, Array]:
    """The new point, the change in the model's gradient, and the model's decrease."""
    breaks = jnp.where(step != 0, box.distance_to_bound(x, step) / jnp.abs(step), jnp.inf)
    first_break = jnp.minimum(1, jnp.min(breaks))

    def attempt(now: tuple) -> tuple:
        count = now[0]
        length = jnp.where(count < PROJECTIONS, 0.25 ** count.astype(x.dtype), 0)
        length = jnp.maximum(length, first_break)
        trial = jnp.where(
            breaks <= length, jnp.where(step < 0, box.lower, box.upper), x + length * step
        )
        trial = box.clip(trial)
        change = hessian(trial - x)
        linear = -jnp.sum(slope * (trial - x))
        decrease = linear - jnp.sum(change * (trial - x)) / 2
        is_good = (length <= first_break) | ((linear > 0) & (decrease >= 0.01 * linear))
        return count + 1, is_good, (trial, change, decrease)

    unmoved = (x, jnp.zeros_like(x), scalar(0, x))
    _, _, found = while_loop(
        lambda now: ~now[1] & (now[0] <= PROJECTIONS),
        attempt,
        (jnp.int32(0), jnp.asarray(False), unmoved),
    )
    return select(jnp.isfinite(found[2]), found, unmoved)
