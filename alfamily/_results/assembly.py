"""From an ended solve to a `Solution` in the user's shapes, with its derivatives."""

from dataclasses import replace
from itertools import starmap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.algorithm import Inputs, Run
from .._compiler.jaxpr.precision import full_precision
from .._problem.arrays import finite_or_zero
from .._problem.problem import Point, Problem
from .._problem.tracing.functions import TracedFunctions
from .._sensitivity.answer import Answer
from .._sensitivity.implicit import Solved, differentiable
from .._solve.context import Context
from .._solve.phases import State
from .._solve.semi_infinite import nodes
from .._solve.status import Status
from .._solve.termination.outcome import Outcome
from . import sets
from .information import information
from .solution import ActiveSet, Constraints, Multipliers, Solution, Stats

_NOTHING = jax.tree.structure(None)


@full_precision()
def assemble(
    context: Context, inputs: Inputs, state: State, backend: Array, run: Run | None
) -> Solution:
    """The solution's derivatives come through `inputs`. `context` is cut off from them."""
    functions = context.problem.functions
    lifting, outcome, counters = functions.lifting, state.record.outcome, state.attempt.counters
    problem, outcome = nodes.reduced_to_peaks(context.problem.holding(outcome.held), outcome)
    if functions.is_widened:
        outcome = _rounded(problem, inputs, outcome)
    lengths = jnp.maximum(jnp.abs(outcome.point.x), outcome.scale.variables)
    asymmetric = sets.first_asymmetric(context.problem, outcome.point.x, lengths)
    status = outcome.status
    if asymmetric is not None:
        status = jnp.where(asymmetric > 0, jnp.int32(Status.STALLED), status)
    success = status == Status.CONVERGED
    forces = problem.box.inward * outcome.bound_force[None]
    z = jnp.where(forces > 0, forces, 0)
    y = lifting.products.without_products(outcome.point.y)
    answer = Answer(outcome.point.x, y, z, outcome.fun, outcome.rows)
    if run is not None:
        relax, is_smooth = jax.lax.stop_gradient(inputs.relax), success & ~outcome.is_on_kink
        solved = Solved(problem, context.algebra, run, outcome.scale, relax, is_smooth)
        limits = lifting.limits(inputs.limits)
        answer = differentiable(inputs.data, limits, answer, solved)

    ineq = functions.ineq(answer.x, inputs.data) if lifting.has_sets else None

    def equalities(rows: Array) -> Any:
        return functions.eq_layout.unflatten(rows[problem.n_ineq :])

    def active_set(which: int, rows: slice) -> ActiveSet:
        unit, shape = problem.nodes[which], functions.profile_shapes[which]
        t = functions.t_of(which, inputs.data, unit.reshape(shape + unit.shape[1:]))
        return ActiveSet(jax.lax.stop_gradient(t), answer.y[rows].reshape((*shape, -1)))

    on_bounds = [jnp.zeros_like(answer.x)] * 2 if problem.box.is_open else answer.z
    shaped = functions.x_layout.unflatten
    history = counters.history
    if history is not None and history.x is not None:
        history = replace(history, x=shaped(history.x))
    counts, memory = counters.counts, state.attempt.memory
    return Solution(
        x=shaped(answer.x),
        fun=answer.fun,
        status=status,
        success=success,
        multipliers=Multipliers(
            lifting.multipliers(answer.y), equalities(answer.y), *map(shaped, on_bounds)
        ),
        residuals=outcome.residuals,
        constraints=Constraints(lifting.constraints(answer.rows, ineq), equalities(answer.rows)),
        stats=Stats(
            counters.steps,
            counts.values,
            counts.gradients,
            counts.hessians,
            context.algebra.name,
            context.problem.hessian,
            backend,
        ),
        tol=context.tol,
        semi_infinite=tuple(starmap(active_set, enumerate(nodes.blocks(functions, problem.nodes)))),
        history=history,
        aux=functions.aux(answer.x, inputs.data),
        _gradient_is_finite=outcome.gradient_is_finite,
        _is_on_kink=outcome.is_on_kink,
        _rough=jnp.int32(context.rough),
        _asymmetric=asymmetric,
        _model=memory.model if memory and problem.hessian == "bfgs" else None,
        _information=information(
            problem, context.algebra, outcome.scale, answer, outcome.is_on_kink
        ),
    )


def _rounded(problem: Problem, inputs: Inputs, outcome: Outcome) -> Outcome:
    """With x as float32 holds it. That is no answer if large terms must cancel in f."""
    (x, y), tol = (outcome.point.x, outcome.point.y), inputs.tol
    rounded = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)
    fun, rows = problem.values(rounded)
    change = fun - outcome.fun + jnp.sum(y * (rows - outcome.rows))
    change -= jnp.sum(outcome.bound_force * (rounded - x))
    start = problem.box.clip(problem.functions.lifting.variables(inputs.guess.point.x))
    fall = finite_or_zero(problem.values(start)[0] - fun)
    is_kept = jnp.abs(change) <= jnp.sqrt(tol) * jnp.abs(fun) + tol**2 * jnp.abs(fall)
    status = jnp.where(is_kept, outcome.status, jnp.int32(Status.STALLED))
    return replace(outcome, point=Point(rounded, y), fun=fun, rows=rows, status=status)


def completed(solution: Solution, functions: TracedFunctions, constants: list) -> Solution:
    """Put back the leaves of x0 that are not variables, and those of `aux` that are not arrays.

    They cannot all pass through `jit`. Nor can the error for a matrix that is not symmetric.
    """
    if functions.lifting.has_sets:
        sets.require_symmetric(solution.constraints.ineq, solution._asymmetric)
    if not constants and functions.aux_skeleton.structure == _NOTHING:
        return solution
    x, layout = solution.x, functions.x_layout
    if constants:
        remaining = (a.copy() if isinstance(a, np.ndarray) else a for a in constants)
        leaves = [next(remaining) if shape is None else None for shape in layout.shapes]
        x = eqx.combine(x, jax.tree.unflatten(layout.structure, leaves))
    return replace(solution, x=x, aux=functions.aux_skeleton.fill(solution.aux or []))
