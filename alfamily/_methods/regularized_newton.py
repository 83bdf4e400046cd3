"""One regularised Newton step an iteration: Discrete Dynamics in Nature and Society, 2017,
article 6406514. A reconstruction, extended to inequalities and bounds: see the manual.

With A = f + ω·h + σ|h|²/2 and G = ∇A, where an inequality counts as h = max(g, -λ/σ):

1. Solve (B + σJᵀJ + pI) d = -G, with p = ν·min(1, |G|).
2. Accept if A falls by 1e-4 of the prediction, or rounding leaves it exactly as it was. Raise or
   lower ν by how good that was.
3. If the predicted fall is below δσ·min(|h||G|/p, |h|²): double σ and quarter δ.
4. If |h| <= R: take ω from least squares and halve R.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inner.interface import ARMIJO, GOOD, POOR, is_binding, rounding
from .._linalg.interface import Derivatives, holding
from .._problem.arrays import all_finite, by_precision, finite_or_zero, scalar, select
from .._problem.counts import Counts
from .._problem.loops import while_loop
from .._problem.options import require_positive
from .._problem.problem import Point, Problem
from .._problem.struct import Struct
from .interface import LARGEST_MULTIPLIER, Method, Report, Start, Targets
from .least_squares import least_squares_multipliers

FIRST_DELTA = 0.01  # ours, since our copy of the paper has no constants
MOST_FACES = 4  # solves for one step, each with the variables that the last took out of bounds held


class RegularizedNewtonState(Struct):
    point: Point
    """x, with the slopes `ω + σh` of A in the rows."""
    multipliers: Array
    penalty: Array
    nu: Array
    delta: Array
    radius: Array
    convexity: Array
    """The multiple of I in B that makes the matrix positive definite."""
    previous_x: Array


class Step(NamedTuple):
    d: Array
    held: Array
    definite: Array
    solves: Array
    is_final: Array


class RegularizedNewton(Method[RegularizedNewtonState]):
    """One regularised Newton step on the augmented Lagrangian in each iteration.

    The step is by Cholesky, or by Krylov iterations with `linear_algebra="matrix_free"`.

    Args:
        penalty: The first σ, on the scaled problem.
        regularization: The first ν.
    """

    penalty: float = 10.0
    regularization: float = 1.0

    def __check_init__(self) -> None:
        require_positive("penalty", self.penalty)
        require_positive("regularization", self.regularization)

    def refine(self, problem: Problem, point: Point, here: Derivatives) -> Point:
        return Point(point.x, least_squares_multipliers(problem, point, here))

    def init(self, problem: Problem, start: Start) -> RegularizedNewtonState:
        x, y = start.point.x, start.point.y
        penalty = self.penalty * start.penalty_factor
        return RegularizedNewtonState(
            point=Point(x, problem.admissible(y + penalty * start.rows)),
            multipliers=y,
            penalty=penalty,
            nu=scalar(self.regularization, x),
            delta=scalar(FIRST_DELTA, x),
            radius=jnp.maximum(1, jnp.linalg.norm(problem.violations(start.rows))),
            convexity=scalar(0, x),
            previous_x=x,
        )

    def step(
        self, problem: Problem, state: RegularizedNewtonState, here: Derivatives, targets: Targets
    ) -> tuple[RegularizedNewtonState, Report]:
        state = select(targets.feasibility_only, state, update_multipliers(problem, state, here))
        x, omega, sigma = state.point.x, state.multipliers, state.penalty
        h = shifted_rows(problem, here.rows, omega, sigma)
        weights = jnp.where(h == here.rows, sigma, 0)
        gradient = here.gradient + here.vjp(omega + sigma * h)
        size = jnp.linalg.norm(jnp.where(is_binding(problem.box, x, gradient), 0, gradient))
        p = state.nu * jnp.minimum(1, size)

        step = regularised_step(problem, x, here, gradient, weights, p + state.convexity)
        trial = problem.box.clip(x + finite_or_zero(step.d))
        d = trial - x
        curvature = jnp.sum(d * here.hessian_product(d)) + jnp.sum(weights * here.jvp(d) ** 2)
        predicted = -jnp.sum(gradient * d) - (curvature + state.convexity * jnp.sum(d**2)) / 2

        objective, rows = problem.values(trial)
        new_h = shifted_rows(problem, rows, omega, sigma)
        actual = (
            here.objective - objective - jnp.sum((new_h - h) * (omega + sigma * (new_h + h) / 2))
        )
        noise = rounding(jnp.abs(here.objective) + jnp.sum(jnp.abs(omega)))
        ratio = (actual + noise) / (predicted + noise)
        ratio = jnp.where(jnp.isfinite(ratio) & (predicted > -noise), ratio, -1)
        accept = step.definite & ((ratio > ARMIJO) | ((actual == 0) & (ratio > 0)))

        norm = jnp.linalg.norm(h)
        is_weak = accept & (predicted < state.delta * sigma * jnp.minimum(norm * size / p, norm**2))
        is_weak |= (predicted <= noise) & accept
        is_weak &= jnp.any(
            jnp.abs(h)
            > jnp.minimum(targets.feasibility, targets.complementarity / jnp.abs(omega)) / 2
        )
        sigma = jnp.where(
            is_weak, jnp.minimum(2 * sigma, by_precision(x, double=1e12, single=1e6)), sigma
        )
        stepped = replace(
            state,
            point=Point(
                jnp.where(accept, trial, x),
                problem.admissible(omega + sigma * jnp.where(accept, rows, here.rows)),
            ),
            penalty=sigma,
            nu=jnp.maximum(
                1e-8, state.nu * jnp.where(ratio < POOR, 4, jnp.where(ratio > GOOD, 0.25, 1))
            ),
            delta=jnp.where(is_weak, state.delta / 4, state.delta),
            convexity=jnp.where(accept, state.convexity / 3, state.convexity),
            previous_x=jnp.where(accept, x, state.previous_x),
        )
        convexified = replace(state, convexity=4 * state.convexity + p + 1e-10)
        halfway = replace(state, point=Point((x + state.previous_x) / 2, state.point.y))
        is_defined = all_finite(gradient)
        new = select(is_defined, select(step.definite, stepped, convexified), halfway)
        stalled = (state.nu > 1e20) | ~(state.convexity < 1e20)
        return new, Report(accept | ~is_defined, stalled, Counts.of(values=1))


def shifted_rows(problem: Problem, rows: Array, multipliers: Array, penalty: Array) -> Array:
    return jnp.where(problem.is_ineq, jnp.maximum(rows, -multipliers / penalty), rows)


def update_multipliers(
    problem: Problem, state: RegularizedNewtonState, here: Derivatives
) -> RegularizedNewtonState:
    """Step 4, once for each new point."""
    h = shifted_rows(problem, here.rows, state.multipliers, state.penalty)
    is_due = (jnp.linalg.norm(h) <= state.radius) & jnp.any(state.point.x != state.previous_x)
    fitted = least_squares_multipliers(problem, state.point, here)
    fitted = jnp.clip(fitted, -LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)
    return select(
        is_due & all_finite(fitted),
        replace(state, multipliers=fitted, radius=state.radius / 2),
        state,
    )


def regularised_step(
    problem: Problem, x: Array, here: Derivatives, gradient: Array, weights: Array, shift: Array
) -> Step:
    """Step 1. A variable that the step would take out of the box stops on its bound."""
    box = problem.box

    def solve_on_face(now: Step) -> Step:
        to_bounds = jnp.where(now.held, box.clip(x + now.d) - x, 0)
        solve = here.factor(holding(now.held, jnp.full_like(x, shift)), weights)
        found = solve(gradient + here.hessian_product(to_bounds), here.jvp(to_bounds), 1e-3)
        d = jnp.where(now.held, now.d, found.dx)
        leaves = ~now.held & (jnp.abs(d) > box.distance_to_bound(x, d))
        return Step(
            d, now.held | leaves, found.definite, now.solves + 1, ~found.definite | ~jnp.any(leaves)
        )

    no = jnp.asarray(False)
    first = Step(jnp.zeros_like(x), is_binding(box, x, gradient) | box.fixed, no, jnp.int32(0), no)
    return while_loop(lambda now: ~now.is_final & (now.solves < MOST_FACES), solve_on_face, first)
