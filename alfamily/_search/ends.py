"""Where solves ended, and how two ends compare."""

from typing import Any, NamedTuple

from .._problem.problem import Point
from .._results.runs import standing
from .._results.solution import Solution
from .rows import arrays, side_by_side

# Times √tol, the relative difference of two values of one minimum: 1e-7, or 1e-5 in float32.
SAME_VALUE = 1e-3


class Ends(NamedTuple):
    point: Point
    violation: Any
    """Zero for a success, and otherwise at least `tol`."""
    fun: Any

    @staticmethod
    def of(found: Solution) -> "Ends":
        point = Point(side_by_side(found.x, found.fun), multipliers_of(found))
        return Ends(point, *standing(found))

    def beats(self, other: "Ends") -> Any:
        is_as_feasible = self.violation == other.violation
        return (self.violation < other.violation) | (is_as_feasible & (self.fun < other.fun))


def multipliers_of(found: Solution) -> Any:
    """With none for a semi-infinite constraint, whose nodes start afresh."""
    return side_by_side((found.multipliers.ineq, found.multipliers.eq), found.fun)


def is_same_value(a: Any, b: Any, tol: Any) -> Any:
    return abs(a - b) <= SAME_VALUE * tol**0.5 * arrays().minimum(abs(a), abs(b))


def is_same_point(a: Any, b: Any, tol: Any) -> Any:
    """Along the last axis, for points that are `Region.warped`."""
    return abs(a - b).max(axis=-1) <= tol**0.5
