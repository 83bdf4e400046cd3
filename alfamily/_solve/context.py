"""Everything that defines a solve, apart from its start."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from .._linalg.interface import Algebra, Derivatives
from .._linalg.quasi_newton import Model
from .._methods.interface import Method
from .._problem.counts import Counts
from .._problem.problem import Point, Problem
from .history import Watcher


class Origin(NamedTuple):
    """Where a solve starts, in the user's units."""

    point: Point
    is_warm: Any
    nodes: tuple[Array, ...]
    model: Model | None = None
    """Of the Hessian, in a solve that uses one."""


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

    kinks: frozenset[str] = eqx.field(static=True, default=frozenset())
    """The operations in the functions that have any."""
    rough: int = eqx.field(static=True, default=0)
    """The operations whose kinks or jumps cannot be rounded off, as bits."""
    rounds_kinks: bool = eqx.field(static=True, default=False)
    """If not, a solve that meets a kink ends there, and says so."""

    @property
    def watches_for_jumps(self) -> bool:
        """A smooth function often has a `sqrt`, and its steps should not pay for that."""
        return bool(self.kinks - {"sqrt"}) and self.problem.second_order and self.method.factorises

    def differentiate(
        self, problem: Problem, point: Point, second_order: bool = True
    ) -> Derivatives:
        """Calls with the same `second_order` share one compilation."""
        given = (self.algebra, second_order and self.problem.second_order)
        if self.algebra.has_entries:
            return problem.functions.evaluation(_differentiate, *given)(problem, point)
        return _differentiate(*given, problem, point)

    @property
    def cost_of_a_turn(self) -> Counts:
        return Counts.of(1, 1, self.problem.second_order)


def _differentiate(
    algebra: Algebra, second_order: bool, problem: Problem, point: Point
) -> Derivatives:
    return algebra.differentiate(problem, point, second_order=second_order)
