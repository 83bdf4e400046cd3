"""The parts of a solution that have derivatives, and their way to and from scaled units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem, Scale
from .ground import Active, Ground


class Answer(NamedTuple):
    x: Array
    y: Array
    z: Array
    """The bounds' multipliers, shaped like the box's limits."""
    fun: Array
    rows: Array


def as_ground(answer: Answer, problem: Problem, scale: Scale) -> Ground:
    """Only what is active at any point counts as active here."""
    point, box = scale.from_user(Point(answer.x, answer.y)), problem.box
    z = answer.z * (scale.objective * scale.variables)[None]
    is_lower = jnp.sum(box.inward * z, axis=0) > 0
    sides = jnp.where(box.fixed, jnp.where(is_lower, 1, -1), 0).astype(z.dtype)
    return Ground(point, z, Active(sides, jnp.asarray(~problem.is_ineq)), jnp.asarray(False))


def in_user_units(change: Answer, scale: Scale) -> Answer:
    step = scale.to_user(Point(change.x, change.y))
    dz = change.z / (scale.objective * scale.variables)[None]
    return Answer(step.x, step.y, dz, change.fun / scale.objective, change.rows / scale.rows)
