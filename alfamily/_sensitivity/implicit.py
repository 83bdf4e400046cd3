"""The derivative of an answer, from the optimality conditions that hold at it.

With the active rows as equalities and the variables on active bounds held there,

    [ H  Jᵀ ] [ dx ]     [ d(∇L) ]
    [ J  0  ] [ dy ] = - [  dc   ]

where the right side is the change that the data make at fixed x and y. The rule calls the
function that it differentiates, so it gives derivatives of any order.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.jaxpr.modes import nan_unless_zero
from .._compiler.jaxpr.precision import full_precision
from .._linalg.dense import Dense
from .._linalg.interface import Algebra, where_defined
from .._linalg.matrix_free import MatrixFree
from .._linalg.portability import for_any_target
from .._problem.arrays import epsilon, joined
from .._problem.box import Box
from .._problem.problem import Point, Problem, Scale
from .active_set import Active, settle
from .differences import quadratic_model
from .kkt import System


class Answer(NamedTuple):
    """The parts of a solution that have derivatives, in the user's units."""

    x: Array
    y: Array
    bound_force: Array
    fun: Array
    rows: Array


class Solved(NamedTuple):
    """What the derivative needs besides, none of which has a derivative itself."""

    problem: Problem
    algebra: Algebra
    scale: Scale
    converged: Array


@eqx.filter_custom_jvp
def differentiable(data: Any, limits: Array, answer: Answer, solved: Solved) -> Answer:
    """The answer itself, with derivatives in `data` and the bounds' `limits`."""
    return answer


class _Ground(NamedTuple):
    """What the derivative is taken on, in the scaled problem's units."""

    point: Point
    active: Active
    system: System
    is_known: Answer
    """For each entry of the answer, whether it has a derivative that can be found."""


@differentiable.def_jvp
@full_precision()
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    data, limits, _, solved = primals
    answer = differentiable(*primals)
    perturbed = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    varied, fixed = eqx.partition(data, perturbed)
    given = (tangents[0], jnp.zeros_like(limits) if tangents[1] is None else tangents[1])

    data_for: Callable = lambda varied: eqx.combine(varied, fixed)  # noqa: E731
    if not solved.problem.functions.has_second:
        lengths = lax.stop_gradient(jnp.maximum(jnp.abs(answer.x), solved.scale.variables))
        model, data_for, is_trusted = quadratic_model(
            solved.problem, varied, fixed, Point(answer.x, answer.y), lengths
        )
        solved = Solved(model, Dense(), solved.scale, solved.converged & is_trusted)
    elif solved.algebra.name == "sparse" and not solved.problem.second_order:
        solved = solved._replace(algebra=MatrixFree())  # the Hessian's pattern is not known
    solved = solved._replace(algebra=for_any_target(solved.algebra))

    def conditions(x: Array, y: Array, varied: Any) -> tuple[Array, ...]:
        problem = replace(solved.problem, data=data_for(varied))
        return _conditions(problem.scaled(solved.scale), x, y)

    # What is not known is cut out on the way in and on the way out, so that in neither forward nor
    # reverse mode can a NaN in its arithmetic reach the rest of a batch.
    ground = _ground(answer, solved)
    admitted = jax.tree.map(lambda t: jnp.where(solved.converged, t, 0), given)
    change = _change(conditions, varied, ground, solved.scale, *admitted)
    all_known = jnp.all(joined(*(known.ravel() for known in ground.is_known)))
    any_change = sum(
        jnp.sum(nan_unless_zero(all_known, t)).astype(answer.x.dtype)
        for t in jax.tree.leaves(given)
    )

    def if_known(is_known: Array, t: Array) -> Array:
        alarm = nan_unless_zero(is_known, jnp.broadcast_to(any_change, t.shape))
        return jnp.where(is_known, t, 0) + alarm

    return answer, jax.tree.map(if_known, ground.is_known, change)


def _conditions(problem: Problem, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The Lagrangian's gradient, the rows and f."""
    (fun, rows), pullback = jax.vjp(problem.values, x)
    return pullback((jnp.ones_like(fun), y))[0], rows, fun


def _ground(answer: Answer, solved: Solved) -> _Ground:
    scale, problem = solved.scale, solved.problem.scaled(solved.scale)
    point = scale.from_user(Point(answer.x, answer.y))
    found, force = lax.stop_gradient(
        (point, answer.bound_force * scale.objective * scale.variables)
    )
    here = solved.algebra.differentiate(problem, found, second_order=True)
    conditions = partial(_conditions, problem)
    polished, active, is_settled = settle(problem, conditions, here, found, force, solved.converged)

    system = System(here, active.free, active.rows, least_shift=epsilon(force))
    is_loose = system.undetermined(
        system.matrix(jax.linearize(conditions, polished.x, polished.y)[1])
    )
    is_known = Answer(
        x=is_settled & ~is_loose,
        y=is_settled,
        bound_force=is_settled,
        fun=solved.converged,
        rows=is_settled & (active.rows | ~jnp.any(is_loose)),
    )
    # It has the polished value, and the answer's derivatives.
    point = jax.tree.map(lambda new, own, old: new + (own - old), polished, point, found)
    return _Ground(point, active, system, is_known)


def _change(
    conditions: Callable, varied: Any, ground: _Ground, scale: Scale, d_data: Any, d_limits: Array
) -> Answer:
    point, active, system, _ = ground
    (slope, *_), by_point = jax.linearize(lambda x, y: conditions(x, y, varied), point.x, point.y)
    _, by_data = jax.jvp(partial(conditions, point.x, point.y), (varied,), (d_data,))

    def total(dx: Array, dy: Array) -> list[Array]:
        return [a + b for a, b in zip(by_point(dx, dy), by_data, strict=True)]

    moved, with_bounds = Box(d_limits), jnp.zeros_like(point.x)
    d_fun = by_data[2] + jnp.sum(point.y * by_data[1])  # the envelope theorem needs no dx
    if not moved.is_open:
        bound = jnp.where(active.sides > 0, moved.lower, moved.upper)
        with_bounds = jnp.where(active.free, 0, bound) / scale.variables
        d_fun += jnp.sum(where_defined(~active.free, slope) * with_bounds)
    residual = system.joined(*total(with_bounds, jnp.zeros_like(point.y))[:2])
    solved = lax.custom_linear_solve(
        system.matrix(by_point), residual, system.solve, symmetric=True
    )
    dx, dy = system.parts(-solved)
    d_slope, d_rows, _ = total(with_bounds + dx, dy)
    step = scale.to_user(Point(with_bounds + dx, dy))
    d_force = jnp.where(active.free, 0, d_slope) / (scale.objective * scale.variables)
    return Answer(step.x, step.y, d_force, d_fun / scale.objective, d_rows / scale.rows)
