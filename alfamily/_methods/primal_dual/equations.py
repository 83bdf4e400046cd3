"""The perturbed optimality conditions, their Newton step, and their merit function.

With rows c, slacks s > 0 on the inequalities, multipliers y of the rows and z of the bounds,
an estimate e of y, dual regularisation σ = 1/penalty and barrier μ:

    ∇f + Jᵀy - z_l + z_u = 0      c + s - σ(y - e) = 0      s·y = (x - l)·z_l = (u - x)·z_u = μ
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._inner.interface import MERIT_ROUNDING
from ..._linalg.interface import Derivatives, holding
from ..._problem.arrays import epsilon, joined, largest, scalar
from ..._problem.problem import Problem
from ..._problem.struct import Struct, static

USUAL_BARRIER = 0.1  # a μ above this outweighs f, and sets the size of the multipliers
ROUGH = 0.3  # the accuracy of a second-order correction, which is itself small
LINEAR_DAMPING = 1e-2  # times μ, so that a lone bound does not push for ever: IPOPT's `kappa_d`


class Variables(Struct):
    """An iterate, or a change in one. `z` is shaped like the box's limits."""

    x: Array
    slack: Array
    y: Array
    z: Array


class Subproblem(Struct):
    estimate: Array
    sigma: Array
    barrier: Array
    linear_damping: float = static(default=LINEAR_DAMPING)


class System(NamedTuple):
    """`(∇²L + diagonal + JᵀDJ) dx = -(slope + JᵀD·residual)`, where D has the `weights`."""

    diagonal: Array
    weights: Array
    slope: Array
    residual: Array


class Newton(NamedTuple):
    direction: Variables
    definite: Array
    correction: Callable[[Array], Variables]
    """The further change that cancels a given error in the linearised rows."""


def padded(problem: Problem, on_inequalities: Array) -> Array:
    """Extend a vector on the inequalities to all the rows, with zeros."""
    return joined(on_inequalities, jnp.zeros(problem.n_eq, on_inequalities.dtype))


def error(problem: Problem, sub: Subproblem, at: Variables, here: Derivatives) -> Array:
    """How far the equations are from holding."""
    box, y_ineq = problem.box, at.y[: problem.n_ineq]
    dual = here.gradient + here.vjp(at.y) - jnp.sum(box.inward * at.z, axis=0)
    primal = here.rows + padded(problem, at.slack) - sub.sigma * (at.y - sub.estimate)
    centring = jnp.where(box.finite, at.z * box.gaps(at.x) - sub.barrier, 0)
    in_multipliers = largest(
        jnp.where(box.fixed, 0, dual), centring, at.slack * y_ineq - sub.barrier
    )
    unit = jnp.maximum(1, sub.barrier / USUAL_BARRIER)
    return jnp.maximum(in_multipliers / unit, largest(primal))


def barrier_gradient(problem: Problem, sub: Subproblem, x: Array, here: Derivatives) -> Array:
    box = problem.box
    slopes = jnp.where(box.finite, box.inward * (sub.linear_damping - 1 / box.gaps(x)), 0)
    return here.gradient + sub.barrier * jnp.sum(slopes, axis=0)


def system(
    problem: Problem, sub: Subproblem, at: Variables, here: Derivatives, delta: Array
) -> System:
    """For Newton's step on the equations, with `delta` (δ) added to the Hessian's diagonal.

    D = 1/(σ + s/y)      r = c + μ/y - σ(y - e)
    (∇²L + JᵀDJ + z/gap + δI) dx = -(∇f - μ/(x-l) + μ/(u-x) + Jᵀ(y + D·r))
    """
    box = problem.box
    per_gap, per_y = 1 / box.gaps(at.x), 1 / at.y[: problem.n_ineq]
    residual = here.rows + padded(problem, sub.barrier * per_y)
    return System(
        diagonal=holding(box.fixed, jnp.sum(at.z * per_gap, axis=0) + delta),
        weights=1 / (sub.sigma + padded(problem, at.slack * per_y)),
        slope=barrier_gradient(problem, sub, at.x, here) + here.vjp(at.y),
        residual=residual - sub.sigma * (at.y - sub.estimate),
    )


def newton(
    problem: Problem, sub: Subproblem, at: Variables, here: Derivatives, system: System
) -> Newton:
    """The system's dx, and with it `dy = D·(J dx + r)` and `ds = μ/y - s - (s/y)·dy`."""
    box, n_ineq = problem.box, problem.n_ineq
    per_gap, per_y = 1 / box.gaps(at.x), 1 / at.y[:n_ineq]
    solve = here.factor(system.diagonal, system.weights)

    def complete(
        dx: Array, dy: Array, ds_alone: Array | float, dz_alone: Array | float
    ) -> Variables:
        dx = jnp.where(box.fixed, 0, dx)
        ds = ds_alone - at.slack * per_y * dy[:n_ineq]
        dz = jnp.where(box.finite, dz_alone - at.z * per_gap * box.inward * dx[None], 0)
        return Variables(dx, ds, dy, dz)

    def correction(row_error: Array) -> Variables:
        step = solve(jnp.zeros_like(at.x), row_error, ROUGH, rows_only=True)
        return complete(step.dx, step.dy, 0, 0)

    step = solve(system.slope, system.residual, jnp.minimum(0.1, jnp.sqrt(jnp.sqrt(sub.barrier))))
    ds_alone, dz_alone = sub.barrier * per_y - at.slack, sub.barrier * per_gap - at.z
    return Newton(complete(step.dx, step.dy, ds_alone, dz_alone), step.definite, correction)


def best_slack(problem: Problem, sub: Subproblem, rows: Array) -> Array:
    """The slacks that minimise the merit function at given values of the rows."""
    t = (rows + sub.sigma * sub.estimate)[: problem.n_ineq]
    return positive_root(t, sub.sigma * sub.barrier)


def positive_root(t: Array, product: Array) -> Array:
    """The s > 0 with `s·(s + t) = product`, without cancellation."""
    larger_root = (jnp.sqrt(t * t + 4 * product) + jnp.abs(t)) / 2
    return jnp.where(t > 0, product / larger_root, larger_root)


class Merit:
    """`f + e·(c+s) + |c+s|²/2σ - μ Σ log`, as a change from the current iterate."""

    def __init__(self, problem: Problem, sub: Subproblem, at: Variables, here: Derivatives) -> None:
        self.problem, self.sub, self.at, self.here = problem, sub, at, here
        self.residual = here.rows + padded(problem, at.slack)
        self.multipliers = sub.estimate + self.residual / sub.sigma

    def without_penalty(self, y: Array) -> "Merit":
        """The Lagrangian at `y`, with the barrier."""
        other = copy.copy(self)
        other.sub, other.multipliers = replace(self.sub, sigma=scalar(jnp.inf, y)), y
        return other

    def change(self, x: Array, slack: Array, objective: Array, rows: Array) -> Array:
        box, sub = self.problem.box, self.sub
        moved = rows + padded(self.problem, slack) - self.residual
        gaps, old_gaps = box.gaps(x), box.gaps(self.at.x)
        barrier = sub.linear_damping * jnp.sum(gaps - old_gaps) - jnp.sum(
            jnp.log(slack / self.at.slack)
        )
        if not box.is_open:
            barrier -= jnp.sum(jnp.log(jnp.prod(gaps / old_gaps, axis=0)))
        penalty = jnp.sum(moved * (self.multipliers + moved / (2 * sub.sigma)))
        return objective - self.here.objective + penalty + sub.barrier * barrier

    def slope(self, direction: Variables) -> Array:
        in_x = barrier_gradient(self.problem, self.sub, self.at.x, self.here)
        through_rows = jnp.sum(self.multipliers * self.here.jvp(direction.x))
        in_slack = self.multipliers[: self.problem.n_ineq] - self.sub.barrier / self.at.slack
        return jnp.sum(in_x * direction.x) + through_rows + jnp.sum(in_slack * direction.slack)

    def rounding(self) -> Array:
        """Changes smaller than this cannot be told from none."""
        x, here = self.at.x, self.here
        in_rows = jnp.abs(self.multipliers) * (here.row_sizes(x) + jnp.abs(here.rows))
        in_objective = jnp.abs(here.objective) + largest(here.gradient * x)
        return MERIT_ROUNDING * epsilon(x) * (in_objective + jnp.sum(in_rows))
