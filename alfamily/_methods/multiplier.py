"""The outer loop that the multiplier methods share, and the base class for a new one."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._inner.interface import InnerSolver
from .._inner.lbfgs import LBFGS
from .._inner.newton_cg import NewtonCG
from .._inner.optax_solver import OptaxSolver
from .._linalg.interface import Derivatives
from .._problem.arrays import by_precision, epsilon, joined, largest, scalar
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.options import require_positive
from .._problem.problem import Point, Problem
from .._problem.struct import Struct
from .interface import LARGEST_MULTIPLIER, Method, Report, Start, Targets
from .least_squares import least_squares_multipliers

FIRST_TOLERANCE = 1e-2  # while the multipliers are wrong, an exact subproblem is wasted
TIGHTENING = 0.1  # the tolerance must fall faster than the error, which falls by 4
FARTHEST = 10.0  # how far one subproblem may go, in multiples of the size of x
MOST_UNFINISHED = 10  # subproblems in a row that run out of steps before the method gives up


class Parameters(NamedTuple):
    """What defines one subproblem. The first two have an entry for each row."""

    multipliers: Array
    penalty: Array
    extra: Array
    """A scalar for a method's own use."""


class Iteration(NamedTuple):
    """What a penalty rule may look at after a subproblem.

    Each array but `step` has an entry for each constraint, the inequalities first.
    """

    step: Array
    """The number of subproblems solved so far."""
    values: Array
    multipliers: Array
    """The new ones."""
    error: Array
    """How far the constraint is from feasibility and complementarity; zero once near enough."""
    previous_error: Array
    is_inequality: Any


class MultiplierState(Struct):
    point: Point
    parameters: Parameters
    error: Array
    tolerance: Array
    count: Array
    unfinished: Array

    @property
    def penalty(self) -> Array:
        return largest(self.parameters.penalty)


def as_inner_solver(inner: Any) -> InnerSolver:
    if isinstance(inner, InnerSolver):
        return inner
    if hasattr(inner, "init") and hasattr(inner, "update"):
        return OptaxSolver(inner)
    raise TypeError(
        "inner must be al.NewtonCG(), al.LBFGS(), al.PatternSearch() or an Optax optimiser, "
        f"but is {inner!r:.100}."
    )


class MultiplierMethod(Method[MultiplierState]):
    """The base class of a method of multipliers.

    Each step minimises `f + Σ terms` over the bounds, then updates the multipliers and penalties.
    A variant gives `inequality_term`, and may replace `equality_term`, `multiplier_rule` and
    `penalty_rule`. All work entry by entry, on a problem scaled to sizes of about 1.

    Args:
        inner: The solver of the subproblems: `NewtonCG()`, `LBFGS()`, `PatternSearch()`,
            or any Optax optimiser.
        penalty: The first penalty.
        multiplier: The first multiplier of each inequality.
    """

    inner: InnerSolver = eqx.field(default=NewtonCG(), converter=as_inner_solver, kw_only=True)
    penalty: float = eqx.field(default=10.0, kw_only=True)
    multiplier: float = eqx.field(default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("penalty", self.penalty)
        if not isinstance(self.multiplier, int | float) or self.multiplier != 0:
            require_positive("multiplier", self.multiplier)

    @abstractmethod
    def inequality_term(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """What each constraint `g <= 0` adds to the objective."""

    def equality_term(self, h: Array, multiplier: Array, penalty: Array) -> Array:
        """What each constraint `h = 0` adds to the objective."""
        return h * (multiplier + penalty * h / 2)

    def multiplier_rule(self, g: Array, multiplier: Array, penalty: Array) -> Array:
        """The inequalities' next multipliers. By default, the slope of the term, or zero."""
        slope = jax.grad(lambda g: jnp.sum(self.inequality_term(g, multiplier, penalty)))(g)
        return jnp.maximum(0, slope)

    def penalty_rule(self, penalty: Array, iteration: Iteration) -> Array:
        """The next penalties. By default, ten times higher where the error did not fall by 4."""
        return jnp.where(iteration.error > iteration.previous_error / 4, 10 * penalty, penalty)

    @property
    def second_order(self) -> bool:
        return self.inner.order == 2

    @property
    def factorises(self) -> bool:
        return False

    @property
    def has_inner_solver(self) -> bool:
        return True

    def for_first_derivatives(self) -> Method:
        return eqx.tree_at(lambda own: own.inner, self, LBFGS()) if self.inner.order == 2 else self

    def _terms(self, problem: Problem, parameters: Parameters, rows: Array) -> Array:
        ineq, eq = by_kind(problem, parameters, rows)
        return jnp.sum(self.inequality_term(*ineq)) + jnp.sum(self.equality_term(*eq))

    def _merit(self, problem: Problem, parameters: Parameters, x: Array) -> Array:
        objective, rows = problem.values(x)
        return objective + self._terms(problem, parameters, rows)

    def _can_minimise_a_gradient(self, problem: Problem) -> bool:
        """Whether the merit function may hold the functions' first derivatives."""
        has_order = self.inner.order == 0 or problem.second_order
        return has_order and problem.functions.has_forward

    def _first_parameters(self, problem: Problem, start: Start) -> Parameters:
        y = start.point.y
        y = jnp.where(problem.is_ineq, jnp.maximum(y, self.multiplier * start.distance), y)
        return Parameters(
            y, jnp.ones_like(y) * self.penalty * start.penalty_factor, start.penalty_factor
        )

    def _next_multipliers(
        self, problem: Problem, parameters: Parameters, rows: Array, slopes: Array
    ) -> Array:
        ineq, _ = by_kind(problem, parameters, rows)
        return joined(self.multiplier_rule(*ineq), slopes[problem.n_ineq :])

    def _next_parameters(self, parameters: Parameters, iteration: Iteration) -> Parameters:
        penalty = self.penalty_rule(parameters.penalty, iteration)
        return Parameters(iteration.multipliers, penalty, parameters.extra)

    def refine(self, problem: Problem, point: Point, here: Derivatives) -> Point:
        # Values alone cannot press x against a constraint whose multiplier is tiny.
        margin = epsilon(point.x) ** 0.55 if self.inner.order == 0 else 0
        return Point(point.x, least_squares_multipliers(problem, point, here, margin))

    def init(self, problem: Problem, start: Start) -> MultiplierState:
        return MultiplierState(
            point=start.point,
            parameters=self._first_parameters(problem, start),
            error=jnp.full_like(start.rows, jnp.inf),
            tolerance=FIRST_TOLERANCE * start.distance,
            count=jnp.int32(0),
            unfinished=jnp.int32(0),
        )

    def step(
        self, problem: Problem, state: MultiplierState, here: Derivatives, targets: Targets
    ) -> tuple[MultiplierState, Report]:
        old, x = state.parameters, state.point.x
        tolerance = jnp.maximum(state.tolerance, targets.stationarity / 100)
        tolerance = jnp.where(targets.are_met, jnp.inf, tolerance)
        found = self.inner.minimize(
            lambda x: self._merit(problem, old, x), nearby(problem.box, x), x, tolerance
        )

        _, rows = problem.values(found.x)
        slopes = problem.admissible(jax.grad(lambda rows: self._terms(problem, old, rows))(rows))
        multipliers = self._next_multipliers(problem, old, rows, slopes)
        multipliers = jnp.clip(multipliers, -LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)
        multipliers = jnp.where(targets.feasibility_only, 0, multipliers)
        error = row_errors(problem, rows, slopes, targets)
        iteration = Iteration(
            state.count + 1, rows, multipliers, error, state.error, problem.is_ineq
        )
        new = self._next_parameters(old, iteration)
        penalty = jnp.where(targets.feasibility_only, largest(new.penalty), new.penalty)
        penalty = jnp.minimum(penalty, by_precision(x, double=1e12, single=1e6))

        unfinished = jnp.where(found.finished, 0, state.unfinished + 1)
        state = MultiplierState(
            point=Point(found.x, slopes),
            parameters=new._replace(penalty=jnp.broadcast_to(penalty, rows.shape).astype(x.dtype)),
            error=error,
            tolerance=TIGHTENING
            * jnp.minimum(
                state.tolerance, jnp.maximum(largest(error), scalar(1e-3, x) * state.tolerance)
            ),
            count=iteration.step,
            unfinished=unfinished,
        )
        return state, Report(
            jnp.asarray(True), unfinished >= MOST_UNFINISHED, found.counts + Counts.of(1)
        )


def by_kind(problem: Problem, parameters: Parameters, rows: Array) -> tuple[tuple, tuple]:
    """The values, multipliers and penalties of the inequalities, and of the equalities."""
    arrays, split = (rows, parameters.multipliers, parameters.penalty), problem.n_ineq
    return tuple(a[:split] for a in arrays), tuple(a[split:] for a in arrays)


def nearby(box: Box, x: Array) -> Box:
    """The part of the box around x. It keeps a subproblem bounded while the penalty is too weak."""
    radius = FARTHEST * jnp.maximum(1, largest(x))
    return Box(jnp.stack([jnp.maximum(box.lower, x - radius), jnp.minimum(box.upper, x + radius)]))


def row_errors(problem: Problem, rows: Array, multipliers: Array, targets: Targets) -> Array:
    error = jnp.abs(jnp.where(problem.is_ineq, jnp.maximum(rows, -multipliers), rows))
    is_feasible = jnp.abs(problem.violations(rows)) <= targets.feasibility / 2
    is_complementary = ~problem.is_ineq | (
        jnp.abs(rows * multipliers) <= targets.complementarity / 2
    )
    return jnp.where(is_feasible & is_complementary, 0, error)


def lagrangian_slope(problem: Problem, x: Array, multipliers: Array) -> Array:
    """∇ₓL, projected on the bounds."""
    slope = jax.grad(problem.lagrangian)(x, multipliers)
    slope = jnp.where(problem.box.fixed, 0, slope)
    return slope if problem.box.is_open else x - problem.box.clip(x - slope)
