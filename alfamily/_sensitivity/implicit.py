"""The derivative of an answer, from the optimality conditions that hold at it.

They are taken at a ground: the answer, polished, with its active rows as equalities and the
variables on active bounds held there; or, with `relax=`, a point on the central path. The rule
calls the function that it differentiates, so it gives derivatives of any order.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends.algorithm import Run
from .._backends.beside import in_plain_jax
from .._compiler.jaxpr.modes import nan_unless_zero
from .._compiler.jaxpr.precision import full_precision
from .._linalg.dense import Dense
from .._linalg.interface import Algebra
from .._linalg.matrix_free import MatrixFree
from .._problem.arrays import joined
from .._problem.problem import Problem, Scale
from .._problem.relaxation import Relaxation
from . import kkt
from .active_set import settle
from .answer import Answer, as_ground, in_user_units
from .central_path import centre
from .change import Linearised, change_in_answer
from .differences import Differenced, quadratic_model
from .ground import Barrier, Ground, conditions


class Solved(NamedTuple):
    """What the derivative needs besides, none of which has a derivative itself."""

    problem: Problem
    algebra: Algebra
    run: Run
    scale: Scale
    relax: Relaxation | None
    converged: Array


@eqx.filter_custom_jvp
def differentiable(data: Any, limits: Array, answer: Answer, solved: Solved) -> Answer:
    """The answer itself, with derivatives in `data` and the bounds' `limits`."""
    return answer


@differentiable.def_jvp
@full_precision()
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    data, limits, _, solved = primals
    answer, scale, relax = differentiable(*primals), solved.scale, solved.relax
    perturbed = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    varied, fixed = eqx.partition(data, perturbed)
    given = (tangents[0], jnp.zeros_like(limits) if tangents[1] is None else tangents[1])

    weight = jnp.zeros_like(answer.fun) if relax is None else relax.weight * scale.objective
    own = as_ground(answer, solved.problem.scaled(scale), scale)
    start = lax.stop_gradient(own)
    found = _find_ground(solved, start, answer.rows * scale.rows, weight, varied, fixed)
    ground, ok, problem, run, data_for = found

    # These have the ground's values, and the answer's derivatives.
    point, z = jax.tree.map(lambda new, a, old: new + (a - old), ground[:2], own[:2], start[:2])
    barrier = relax and _barrier(problem, weight, point.y, z)
    solve = partial(_solve_or_probe, run, problem, *lax.stop_gradient((ground, barrier)))
    is_loose = solve(joined(ground.point.x, ground.point.y), probes=True)[1]
    is_found = ok & ground.is_found
    is_held = ground.active.rows & (barrier is None or barrier.y == 0)
    is_known = Answer(
        x=is_found & ~is_loose,
        y=is_found,
        z=is_found,
        fun=ok,
        rows=is_found & (is_held | ~jnp.any(is_loose)),
    )

    def at_data(x: Array, y: Array, varied: Any) -> tuple[Array, ...]:
        return conditions(replace(problem, data=data_for(varied)), x, y)

    def change(d_data: Any, d_limits: Array) -> Answer:
        (slope, *_), by_point = jax.linearize(lambda x, y: at_data(x, y, varied), point.x, point.y)
        _, by_data = jax.jvp(partial(at_data, point.x, point.y), (varied,), (d_data,))
        linear = Linearised(slope, by_point, by_data, d_limits / scale.variables[None])
        at = ground._replace(point=point)
        scaled = change_in_answer(linear, problem.box, at, barrier, lambda b: solve(b)[0])
        return in_user_units(scaled, scale)

    return answer, _where_known(is_known, ok, change, given)


class _Found(NamedTuple):
    ground: Ground
    ok: Array
    """Whether the answer has any derivative."""
    problem: Problem
    """The scaled problem, or a quadratic model of one that has no second derivatives."""
    run: Run
    data_for: Callable
    """That problem's data, from the part of the user's that is varied."""


def _find_ground(
    solved: Solved, start: Ground, rows: Array, weight: Array, varied: Any, fixed: Any
) -> _Found:
    scale, relax, ground, ok = solved.scale, solved.relax, start, solved.converged
    problem, run = solved.problem.scaled(scale), _run_for(solved)
    if relax is not None:
        ground = run(centre, ground, problem, ground, rows, weight, ok & (weight > 0))
        ok &= ground.is_found | (weight == 0)

    data_for: Callable = lambda varied: eqx.combine(varied, fixed)  # noqa: E731
    if not problem.functions.has_second:
        at = scale.to_user(ground.point)
        lengths = jnp.maximum(jnp.abs(at.x), scale.variables)
        model, data_for, is_trusted = quadratic_model(solved.problem, varied, fixed, at, lengths)
        problem, run, ok = model.scaled(scale), in_plain_jax(Dense()), ok & is_trusted

    if relax is None or relax.may_be_zero:
        ground = run(settle, ground, problem, ground, ok & (weight == 0))
    return _Found(ground, ok, problem, run, data_for)


def _run_for(solved: Solved) -> Run:
    if not solved.problem.functions.has_second:
        return in_plain_jax(Differenced())
    if solved.problem.second_order:
        return solved.run
    # The solve took no second derivatives, so it found no pattern for them.
    return in_plain_jax(MatrixFree() if solved.algebra.name == "sparse" else solved.algebra)


def _barrier(problem: Problem, weight: Array, y: Array, z: Array) -> Barrier:
    has_one = weight > 0
    return Barrier(
        jnp.where(has_one, weight, 1),
        jnp.where(has_one & problem.is_ineq, y, 0),
        jnp.where(has_one & problem.box.finite, z, 0),
    )


def _solve_or_probe(
    run: Run, problem: Problem, ground: Ground, barrier: Any, b: Array, probes: bool = False
) -> tuple[Array, Array]:
    like = (b, ground.active.free)
    return run(kkt.solve_or_probe, like, problem, ground, barrier, b, jnp.asarray(probes))


def _where_known(is_known: Answer, ok: Array, change: Callable, given: tuple) -> Answer:
    """`change(*given)`, with NaN for each entry that has no derivative that can be found.

    What is not known is cut out on the way in and on the way out, so that in neither forward nor
    reverse mode can a NaN in its arithmetic reach the rest of a batch.
    """
    found = change(*jax.tree.map(lambda t: jnp.where(ok, t, 0), given))
    all_known = jnp.all(joined(*(known.ravel() for known in is_known)))
    any_change = sum(
        jnp.sum(nan_unless_zero(all_known, t)).astype(found.x.dtype) for t in jax.tree.leaves(given)
    )

    def if_known(is_known: Array, t: Array) -> Array:
        alarm = nan_unless_zero(is_known, jnp.broadcast_to(any_change, t.shape))
        return jnp.where(is_known, t, 0) + alarm

    return jax.tree.map(if_known, is_known, found)
