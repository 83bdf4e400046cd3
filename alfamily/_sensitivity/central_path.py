"""From an answer back to the central path: the minimiser of `f - weight·Σ log(slack)`.

These are `PrimalDual`'s own steps, line search and inertia correction, with the barrier held fixed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._methods.primal_dual import schedule
from .._methods.primal_dual.equations import Subproblem, Variables, padded, positive_root
from .._methods.primal_dual.method import PrimalDualState, newton_step
from .._problem.arrays import epsilon, joined, largest, select
from .._problem.loops import while_loop
from .._problem.problem import Point, Problem
from .active_set import NOISE
from .ground import Active, Differentiate, Ground

MOST_ITERATIONS = 100  # a handful is usual; with no interior, there is no end of them
FIRST_SIGMA = 1e-2  # the answer's multipliers are good, but the steps may be long and curved
NEAR = 0.5  # a relative change below which Newton's method has the subproblem all but solved
INSIDE = 0.1  # of a slack, the most by which a row may still miss; with no interior it is all


class _Iteration(NamedTuple):
    state: PrimalDualState
    taken: Array
    is_centred: Array


def centre(
    differentiate: Differentiate,
    problem: Problem,
    answer: Ground,
    rows: Array,
    weight: Array,
    ok: Array,
) -> Ground:
    """`rows` are those of the answer, which comes back as it was if no minimiser is found."""
    least_sigma, small = schedule.usual_sigma(weight), epsilon(weight) ** (1 / 3)

    def iterate(now: _Iteration) -> _Iteration:
        old, at, sub = now.state, now.state.at, now.state.subproblem
        here = differentiate(problem, old.point)
        delta = old.inertia.diagonal(here.hessian_row_norms())
        new, _, (step, is_definite, _) = newton_step(problem, old, here, delta)
        change = jnp.where(is_definite, _relative_change(problem, at, step), jnp.inf)

        is_newtons = (sub.sigma <= least_sigma) & (old.inertia.delta <= epsilon(weight))
        is_newtons &= jnp.all(sub.estimate == at.y)
        is_centred = is_newtons & (change <= small) & _keeps_inside(problem, old, here, step)
        last = replace(old, at=jax.tree.map(jnp.add, at, step))

        sigma = jnp.minimum(schedule.higher_penalty(sub.sigma), change**2).clip(min=least_sigma)
        tighter = replace(sub, estimate=new.at.y, sigma=sigma)
        new = replace(new, subproblem=select(change <= NEAR, tighter, sub))
        return _Iteration(select(is_centred, last, new), now.taken + 1, is_centred)

    at = _first_variables(problem, answer, rows, weight)
    sigma = jnp.maximum(FIRST_SIGMA / jnp.maximum(1, weight), least_sigma)
    first = PrimalDualState.first(at, Subproblem(at.y, sigma, weight, linear_damping=0))
    state, _, is_centred = while_loop(
        lambda now: ok & ~now.is_centred & (now.taken < MOST_ITERATIONS),
        iterate,
        _Iteration(replace(first, previous_x=answer.point.x), jnp.int32(0), jnp.asarray(False)),
    )
    point = Point(problem.box.clip_strictly(state.at.x), state.at.y)
    active = Active(answer.active.sides, jnp.ones_like(answer.active.rows))
    return select(is_centred, Ground(point, state.at.z, active, is_centred), answer)


def _first_variables(problem: Problem, answer: Ground, rows: Array, weight: Array) -> Variables:
    """Each multiplier and its slack keep their difference, and get the weight as their product."""
    box, n_ineq, x, y = problem.box, problem.n_ineq, answer.point.x, answer.point.y
    slack = positive_root((y + rows)[:n_ineq], weight)
    gaps = positive_root(answer.z - box.gaps(x), weight)
    gaps = jnp.minimum(gaps, (box.upper - box.lower)[None] / 2)
    inner = replace(box, limits=box.limits + jnp.where(box.finite, box.inward * gaps, 0))
    z = jnp.where(box.finite, weight / gaps, 0)
    return Variables(box.clip_strictly(inner.clip(x)), slack, joined(weight / slack, y[n_ineq:]), z)


def _relative_change(problem: Problem, at: Variables, step: Variables) -> Array:
    """A tiny slack may be lost in rounding, but its multiplier is not."""
    return largest(
        step.x / jnp.maximum(jnp.abs(at.x), 1),
        step.y[: problem.n_ineq] / at.y[: problem.n_ineq],
        jnp.where(problem.box.finite, step.z / at.z, 0),
    )


def _keeps_inside(
    problem: Problem, state: PrimalDualState, here: Derivatives, step: Variables
) -> Array:
    """Whether the slacks are the problem's own, and are not made by violating the rows."""
    box, at = problem.box, state.at
    room = jnp.minimum(jnp.minimum(at.x - box.lower, box.upper - at.x), 1)
    slack = jnp.where(problem.is_ineq, padded(problem, at.slack), here.row_sizes(room))
    noise = NOISE * epsilon(slack) * here.row_sizes(at.x)
    return jnp.all(jnp.abs(state.subproblem.sigma * step.y) <= INSIDE * slack + noise)
