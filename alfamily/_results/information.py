"""What a fit keeps of its last derivatives, so that its covariance can be formed later."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.jaxpr.modes import with_nan_slopes
from .._linalg.choice import PREFERRED_DENSE_ENTRIES
from .._linalg.dense import Dense, DenseDerivatives
from .._linalg.sparse import Sparse, SparseDerivatives
from .._problem.arrays import joined
from .._problem.problem import Point, Problem, Scale
from .._sensitivity.active_set import guess
from .._sensitivity.answer import Answer, as_ground
from .._solve.context import derivatives


class Information(eqx.Module):
    """In the scaled problem's units. A matrix is `(whole,)`, or `(entries, rows, columns)`."""

    gram: tuple[Array, ...]
    """JᵀWJ, of the residuals."""
    jacobian: tuple[Array, ...]
    """Of the rows."""
    is_active: Array
    """For each variable's bounds, and then for each row."""
    lengths: Array
    spread: Array
    """The residual variance, times the degrees of freedom; or NaN if it is not known."""
    count: Array
    """Of the residuals."""


def information(
    problem: Problem, algebra: Any, scale: Scale, answer: Answer, is_on_kink: Array
) -> Information | None:
    """`None` unless f is a `LeastSquares`. It is empty if the matrices are too large to form."""
    functions, n = problem.functions, answer.x.size
    if functions.loss is None:
        return None
    fixed = jax.lax.stop_gradient(answer)
    misfit = functions.misfit(fixed.x, problem.data)
    spread = scale.objective * misfit.spread(functions.loss, functions.x_layout.size)
    spread = jnp.where(is_on_kink, jnp.nan, spread)  # the mean of two slopes says nothing of it
    # Its derivative would need the model's second derivatives, and must not pass for zero.
    (spread,) = with_nan_slopes(lambda _, own: [own])(joined(answer.x, answer.fun[None]), spread)

    problem = replace(problem, functions=functions.linearised).scaled(scale)
    ground = as_ground(fixed, problem, scale)
    active = guess(problem, ground, fixed.rows * scale.rows)
    is_active = joined(~active.free, active.rows)

    count, matrices = misfit.residuals.size, ((), ())
    if not (isinstance(algebra, Dense) or (isinstance(algebra, Sparse) and problem.has_curvature)):
        algebra = Dense() if n * count <= PREFERRED_DENSE_ENTRIES else None
    if algebra is not None and n * is_active.size <= PREFERRED_DENSE_ENTRIES:
        uncurved = Point(
            ground.point.x, jnp.zeros_like(fixed.y)
        )  # the rows then add nothing to JᵀWJ
        matrices = _matrices(derivatives(algebra, True, problem, uncurved))
    return Information(*matrices, is_active, scale.variables, spread, jnp.int32(count))


def _matrices(here: Any) -> tuple[tuple, tuple]:
    hessian = jnp.where(here.is_finite, here.hessian, jnp.nan)
    if isinstance(here, DenseDerivatives):
        return (hessian,), (here.jacobian,)
    assert isinstance(here, SparseDerivatives)
    places = jax.tree.map(jnp.int32, (here.algebra.hessian, here.algebra.jacobian))
    return (hessian, *places[0]), (here.jacobian, *places[1])
