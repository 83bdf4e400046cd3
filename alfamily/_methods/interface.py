"""The contract between a method and the solve that runs it."""

from abc import abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.counts import Counts
from .._problem.problem import Point, Problem

LARGEST_MULTIPLIER = 1e12  # on the scaled problem


class Start(NamedTuple):
    """Where an attempt begins, in the scaled problem's units."""

    point: Point
    rows: Array
    lagrangian_gradient: Array
    distance: Array
    """A guess at how far the start is from an answer: 1 if nothing is known, less if warm."""
    penalty_factor: Array
    """A factor on the first penalty, above 1 after an earlier attempt has diverged."""
    is_warm_start: Array | bool = False
    """Whether it is the user's `warm_start`: an answer, but perhaps for other data."""


class Targets(NamedTuple):
    """The residuals that the stopping test would accept, in the scaled problem's units."""

    feasibility: Array
    stationarity: Array
    complementarity: Array
    """For each row, its multiplier times its slack."""
    least_product: Array
    """The least of those, and of their like for the bounds."""
    are_met: Array
    """If so the step may be thrown away, and a costly one may be cut short."""
    feasibility_only: Array | bool = False
    """Whether f has been made negligible. Multipliers would then only bias the least violation."""


class Report(NamedTuple):
    """What one call of `step` did."""

    moved: Array
    """False if it only prepared another attempt from the same point."""
    stalled: Array
    """True if further calls cannot help."""
    counts: Counts
    is_accurate: Array | bool = True
    """False if the method would go on from a point that passes the stopping test."""


class MethodState(Protocol):
    """What a method carries from one step to the next: a pytree with at least these."""

    @property
    def point(self) -> Point:
        """Where the solve differentiates, and applies the stopping test, before the next step."""
        ...

    @property
    def penalty(self) -> Array:
        """The largest penalty in use."""
        ...


OwnState = TypeVar("OwnState", bound=MethodState)


class Method(eqx.Module, Generic[OwnState]):
    """An algorithm, as a frozen set of options with `init` and `step`."""

    @property
    def second_order(self) -> bool:
        """Whether second derivatives may be taken."""
        return True

    @property
    def factorises(self) -> bool:
        """Whether each step solves a Newton system, so that finding the sparsity pays."""
        return True

    @property
    def has_inner_solver(self) -> bool:
        """Whether one step is a whole minimisation, and so may take very many evaluations."""
        return False

    @property
    def has_barrier(self) -> bool:
        """Whether it needs points that satisfy the inequalities strictly."""
        return False

    @property
    def complementarity_margin(self) -> float:
        """The factor by which an attempt goes on to beat the stopping test's complementarity."""
        return 1.0

    def for_first_derivatives(self) -> "Method":
        """The form to use without second derivatives. If it `factorises`, it gets a model."""
        return self

    def refine(self, problem: Problem, point: Point, here: Derivatives) -> Point:
        """The point with the multipliers that the stopping test and the user should see."""
        return point

    @abstractmethod
    def init(self, problem: Problem, start: Start) -> OwnState: ...

    @abstractmethod
    def step(
        self, problem: Problem, state: OwnState, here: Derivatives, targets: Targets
    ) -> tuple[OwnState, Report]:
        """One step, given the derivatives at `state.point`."""
