"""What a method may ask of the derivatives, however they are stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._problem.arrays import by_precision, finite_or_zero, largest
from .._problem.problem import Point, Problem
from .correction import LimitedCorrection
from .quasi_newton import LimitedModel, Model


class NewtonStep(NamedTuple):
    dx: Array
    dy: Array
    definite: Array
    """Whether the matrix was positive definite. If it was not, the step means nothing."""


class NewtonSolver(Protocol):
    def __call__(
        self, a: Array, b: Array, accuracy: Array | float = 0, *, rows_only: bool = False
    ) -> NewtonStep:
        """An iterative solver may stop at the relative residual `accuracy`.

        With `rows_only`, `a` is zero, and any short step that meets the rows will do.
        """
        ...


class Derivatives(ABC):
    """The values and derivatives at one point: J of the rows, and H of the Lagrangian."""

    objective: Array
    rows: Array
    gradient: Array

    @property
    def is_factorised(self) -> bool:
        """If not, each solve with them is iterative."""
        return True

    @abstractmethod
    def has_finite_hessian(self) -> Array:
        """If not, H has zeros in place of what is NaN or infinite, and says nothing of a saddle."""

    @abstractmethod
    def jvp(self, v: Array) -> Array:
        """J v."""

    @abstractmethod
    def vjp(self, w: Array) -> Array:
        """Jᵀ w."""

    @abstractmethod
    def hessian_product(self, v: Array) -> Array:
        """H v."""

    @abstractmethod
    def row_sizes(self, v: Array) -> Array:
        """The largest `|J_ij v_j|` in each row, or an estimate of it."""

    @abstractmethod
    def column_sizes(self, w: Array) -> Array:
        """The largest `|w_i J_ij|` in each column, or an estimate of it."""

    @abstractmethod
    def hessian_sizes(self, v: Array) -> Array:
        """The largest `|H_ij v_j|` in each row, or an estimate of it."""

    def hessian_row_norms(self) -> Array:
        """The largest `|H_ij|` in each row, or an estimate of it."""
        return self.hessian_sizes(jnp.ones_like(self.gradient))

    def hessian_diagonal(self, x: Array) -> Array:
        """Each `|H_jj|`, or an estimate from above, for which x gives the variables' sizes."""
        return jnp.fmin(self.hessian_row_norms(), self.hessian_sizes(x) / jnp.abs(x))

    def gradient_terms(self, y: Array) -> Array:
        """The largest term in each entry of the Lagrangian's gradient."""
        return jnp.maximum(jnp.abs(self.gradient), self.column_sizes(y))

    def quadratic_terms(self, x: Array) -> Array:
        """The size of the terms that may cancel inside f, as its curvature shows them."""
        return largest(self.hessian_row_norms() * x**2)

    def if_wanted(self, is_wanted: Callable[[], Array], compute: Callable[[], Array]) -> Array:
        """`compute()`, which uses H. Where that is dear and is not wanted, it may be zeros."""
        return compute()

    @abstractmethod
    def with_model(self, model: Any) -> "Derivatives":
        """These with a model added to H. It is of a kind that their algebra gives blank."""

    @abstractmethod
    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        """Prepare to solve, for any `(a, b)` and with `D = diag(weights) >= 0`,

            (H + diag(diagonal) + JᵀDJ) dx = -(a + JᵀD b),      dy = D (J dx + b).

        `hessian=False` leaves H out.
        """


class WithHessian(Derivatives):
    """First derivatives as they are, and a Hessian from elsewhere."""

    def __init__(self, first_order: Derivatives) -> None:
        self.first_order, self.gradient = first_order, first_order.gradient
        self.objective, self.rows = first_order.objective, first_order.rows

    def has_finite_hessian(self) -> Array:
        return jnp.asarray(True)

    def jvp(self, v: Array) -> Array:
        return self.first_order.jvp(v)

    def vjp(self, w: Array) -> Array:
        return self.first_order.vjp(w)

    def row_sizes(self, v: Array) -> Array:
        return self.first_order.row_sizes(v)

    def column_sizes(self, w: Array) -> Array:
        return self.first_order.column_sizes(w)

    @property
    def is_factorised(self) -> bool:
        return self.first_order.is_factorised

    def with_model(self, model: Any) -> Derivatives:
        return self.first_order.with_model(model)


class WithIdentity(WithHessian):
    """For a scaled problem of which no curvature is known."""

    def hessian_product(self, v: Array) -> Array:
        return v

    def hessian_sizes(self, v: Array) -> Array:
        return jnp.abs(v)

    def factor(self, diagonal: Array, weights: Array, *, hessian: bool = True) -> NewtonSolver:
        return self.first_order.factor(diagonal + hessian, weights, hessian=False)


class Algebra(ABC):
    """One way to hold the derivatives and solve with them."""

    name: ClassVar[str]
    has_entries: ClassVar[bool] = True
    """Whether its derivatives are a pytree of arrays, and not products that are yet to be taken."""
    keeps_a_factor: bool = False
    """Whether it holds one factor on the host, which solves in lanes would take from each other."""

    @abstractmethod
    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        """Without `second_order`, no second derivative is taken and H counts as zero."""

    def blank_model(self, n: int, dtype: Any) -> Model:
        return LimitedModel.of_size(n, dtype)

    def blank_correction(self, n: int, dtype: Any) -> Model:
        return LimitedCorrection.of_size(n, dtype)

    def for_a_verdict(self, problem: Problem, point: Point, here: Derivatives) -> Derivatives:
        """`here`, without any assumption that it made about the problem's structure."""
        return here


def where_defined(is_fixed: Array, slopes: Array) -> Array:
    """A fixed variable may sit where a slope is infinite, and never needs that slope."""
    return jnp.where(is_fixed, finite_or_zero(slopes), slopes)


def barrier_weight(multiplier: Array, slack: Array, most: Array) -> Array:
    """multiplier/slack: large on an active constraint, and small on an inactive one."""
    force = jnp.abs(multiplier)
    return jnp.where(force > 0, force / jnp.maximum(slack, force / most), 0)


def holding(held: Array, diagonal: Array) -> Array:
    """A diagonal so large on the `held` variables that a Newton step leaves them in place."""
    return jnp.where(held, by_precision(diagonal, double=1e60, single=1e20), diagonal)
