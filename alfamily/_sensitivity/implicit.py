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

from .._linalg.interface import Algebra, NewtonSolver, holding
from .._problem.arrays import by_precision, epsilon, largest, scalar, scattered
from .._problem.box import Box
from .._problem.problem import Point, Problem, Scale

MOST_REFINEMENTS = 30
MOST_SHIFTS = 12


class Answer(NamedTuple):
    """The parts of a solution that have derivatives, in the user's units."""

    x: Array
    y: Array
    bound_force: Array
    fun: Array
    rows: Array


class Context(NamedTuple):
    """What the derivative needs besides, none of which has a derivative itself."""

    problem: Problem
    algebra: Algebra
    scale: Scale
    converged: Array


@eqx.filter_custom_jvp
def differentiable(data: Any, limits: Array, answer: Answer, context: Context) -> Answer:
    """The answer itself, with derivatives in `data` and the bounds' `limits`."""
    return answer


@differentiable.def_jvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    data, limits, _, context = primals
    answer = differentiable(*primals)
    perturbed = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    varied, fixed = eqx.partition(data, perturbed)
    given = (tangents[0], jnp.zeros_like(limits) if tangents[1] is None else tangents[1])

    def conditions(x: Array, y: Array, varied: Any) -> tuple[Array, Array, Array]:
        problem = replace(context.problem, data=eqx.combine(varied, fixed)).scaled(context.scale)
        (fun, rows), pullback = jax.vjp(problem.values, x)
        return pullback((jnp.ones_like(fun), y))[0], rows, fun

    # A failed solve is cut out on the way in and on the way out, so that in neither forward nor
    # reverse mode can a NaN in its arithmetic reach the others in a batch.
    def if_converged(tree: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(context.converged, t, 0), tree)

    change = if_converged(_change(conditions, varied, answer, context, *if_converged(given)))
    alarm = _nan_unless_zero(context.converged)
    any_change = sum(jnp.sum(alarm(t)).astype(answer.x.dtype) for t in jax.tree.leaves(given))
    return answer, jax.tree.map(lambda t: t + alarm(jnp.broadcast_to(any_change, t.shape)), change)


def _nan_unless_zero(converged: Array) -> Callable[[Array], Array]:
    """A linear map, and its own transpose: zero after a success, NaN after a failure.

    It still takes zero to zero, so that `jnp.where(solution.success, ...)` masks a failure.
    """

    def solve(_: Callable, t: Array) -> Array:
        return jnp.where(~converged & (t != 0), jnp.nan, 0).astype(t.dtype)

    return lambda t: lax.custom_linear_solve(lambda t: t, t, solve, symmetric=True)


def _change(
    conditions: Callable,
    varied: Any,
    answer: Answer,
    context: Context,
    d_data: Any,
    d_limits: Array,
) -> Answer:
    scale, problem = context.scale, context.problem.scaled(context.scale)
    point = scale.from_user(Point(answer.x, answer.y))
    to_scaled = scale.objective * scale.variables
    force = answer.bound_force * to_scaled
    held = problem.box.fixed | (jnp.abs(force) > problem.box.room(point.x, -force))
    active = (point.y > jnp.abs(answer.rows * scale.rows)) | ~problem.is_ineq

    is_unknown, n = jnp.concatenate([~held, active]), point.x.size

    def joined(in_x: Array, in_rows: Array) -> Array:
        return jnp.where(is_unknown, jnp.concatenate([in_x, in_rows]), 0)

    def parts(v: Array) -> list[Array]:
        return jnp.split(jnp.where(is_unknown, v, 0), [n])

    _, by_point = jax.linearize(lambda x, y: conditions(x, y, varied), point.x, point.y)
    _, by_data = jax.jvp(partial(conditions, point.x, point.y), (varied,), (d_data,))

    def total(dx: Array, dy: Array) -> list[Array]:
        return [a + b for a, b in zip(by_point(dx, dy), by_data, strict=True)]

    def kkt_matrix(v: Array) -> Array:
        return joined(*by_point(*parts(v))[:2])

    moved = Box(d_limits)
    with_bounds = jnp.zeros_like(point.x)
    if not moved.is_open:
        with_bounds = (
            jnp.where(held, jnp.where(force > 0, moved.lower, moved.upper), 0) / scale.variables
        )
    solve = _kkt_solver(problem, context.algebra, lax.stop_gradient(point), held, active)
    residual = joined(*total(with_bounds, jnp.zeros_like(point.y))[:2])
    dx, dy = parts(lax.custom_linear_solve(kkt_matrix, residual, solve, symmetric=True))
    dx, dy = with_bounds - dx, -dy
    d_slope, d_rows, d_fun = total(dx, dy)
    step = scale.to_user(Point(dx, dy))
    return Answer(
        step.x,
        step.y,
        jnp.where(held, d_slope, 0) / to_scaled,
        d_fun / scale.objective,
        d_rows / scale.rows,
    )


def _kkt_solver(
    problem: Problem, algebra: Algebra, point: Point, held: Array, active: Array
) -> Callable:
    """Solve with a regularised matrix, which redundant rows do not trouble, and refine."""
    here = algebra.differentiate(problem, point, second_order=True)
    x = point.x
    size = largest(here.hessian_sizes(jnp.where(held, 0, jnp.ones_like(x))))
    size = jnp.where(size > 0, size, 1)
    weights = jnp.where(active, by_precision(x, double=1e7, single=1e3) * size, 0)

    def factor(shift: Array) -> NewtonSolver:
        return here.factor(holding(held, jnp.full_like(x, shift)), weights)

    def too_small(now: tuple[Array, Array]) -> Array:
        probe = factor(now[0])(scattered(x), jnp.zeros_like(point.y), 0.1)
        return ~probe.definite & (now[1] < MOST_SHIFTS)

    least = scalar(epsilon(x) * size, x)
    shift, _ = lax.while_loop(
        too_small, lambda now: (30 * now[0], now[1] + 1), (least, jnp.int32(0))
    )
    approximate = factor(shift)

    def solve(matrix: Callable, b: Array) -> Array:
        b = jnp.where(jnp.concatenate([~held, active]), b, 0)

        def refine(now: _Refinement) -> _Refinement:
            step = approximate(-now.residual[: x.size], -now.residual[x.size :], epsilon(x) ** 0.35)
            change = jnp.concatenate([step.dx, step.dy])
            v = now.v + change
            return _Refinement(v, b - matrix(v), largest(change), now.change, now.steps + 1)

        def improving(now: _Refinement) -> Array:
            matters = now.change > epsilon(x) ** 0.75 * largest(now.v)
            shrinks = (now.change < now.previous_change) | (now.steps < 3)
            return matters & shrinks & (now.steps < MOST_REFINEMENTS)

        far = scalar(jnp.inf, x)
        first = _Refinement(jnp.zeros_like(b), b, far, far, jnp.int32(0))
        return jnp.where(jnp.all(b == 0), 0, lax.while_loop(improving, refine, first).v)

    return solve


class _Refinement(NamedTuple):
    v: Array
    residual: Array
    change: Array
    previous_change: Array
    steps: Array
