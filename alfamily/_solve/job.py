"""Everything that defines a solve, apart from its start."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from .._linalg.interface import Algebra
from .._methods.interface import Method
from .._problem.counts import Counts
from .._problem.problem import Point, Problem
from .history import Watcher


class Origin(NamedTuple):
    """Where a solve starts, in the user's units."""

    point: Point
    is_warm: Any
    nodes: tuple[Array, ...]


class Job(eqx.Module):
    problem: Problem
    """In the user's units."""
    method: Method[Any]
    tol: Array
    max_steps: Array
    out_of_time: Array
    algebra: Algebra = eqx.field(static=True)
    history_length: int = eqx.field(static=True, default=0)
    watcher: Watcher | None = eqx.field(static=True, default=None)

    @property
    def cost_of_a_turn(self) -> Counts:
        return Counts.of(1, 1, self.method.second_order)
