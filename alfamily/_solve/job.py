"""Everything that defines a solve, apart from its start."""

from typing import Any

import equinox as eqx
from jax import Array

from .._linalg.interface import Algebra, Derivatives
from .._methods.interface import Method
from .._problem.problem import Point, Problem
from .history import Watcher


class Job(eqx.Module):
    problem: Problem
    """In the user's units."""
    method: Method[Any]
    tol: Array
    max_steps: Array
    algebra: Algebra = eqx.field(static=True)
    resolutions: tuple[int, ...] = eqx.field(static=True, default=())
    """For each semi-infinite constraint, the points on each axis of the grid that is searched."""
    history_length: int = eqx.field(static=True, default=0)
    watcher: Watcher | None = eqx.field(static=True, default=None)

    def differentiate(self, problem: Problem, point: Point) -> Derivatives:
        return self.algebra.differentiate(problem, point, second_order=self.method.second_order)
