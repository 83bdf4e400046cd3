"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. `solution.status` holds one of these as an integer array."""

    CONVERGED = 0
    """The returned point passed the stopping test."""
    INFEASIBLE = 1
    """The returned point is a stationary point of the violation, and is not feasible."""
    UNBOUNDED = 2
    """The objective fell without limit along feasible points."""
    MAX_STEPS = 3
    """The steps ran out."""
    STALLED = 4
    """The method stopped making progress before the stopping test was met."""
    NOT_FINITE = 5
    """A function or its derivative was NaN or infinite at the start."""
    MAX_SECONDS = 6
    """The time ran out."""
