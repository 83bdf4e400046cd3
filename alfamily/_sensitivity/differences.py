"""Second derivatives for functions that have none, by differences of their gradients.

The problem gives way to its quadratic model at the answer, which has the same first derivatives of
that answer. The differences are of fourth order, and are checked against those of second order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._compiler.jaxpr.walk import every_equation
from .._linalg.dense import Dense
from .._linalg.interface import Derivatives
from .._problem.arrays import by_precision, epsilon, finite_or_zero, joined
from .._problem.problem import Point, Problem

STEP = {"double": 1e-4, "single": 1e-2}  # of a variable's size: balances truncation and rounding
AGREEMENT = {"double": 1e-4, "single": 1e-2}  # a second-order formula is about this accurate
# Where the gradient is taken, in steps; and the weights of fourth and of second order.
_CENTRAL = [[-1, 1, -2, 2], [-8 / 12, 8 / 12, 1 / 12, -1 / 12], [-1 / 2, 1 / 2, 0, 0]]
_ONE_SIDED = [[1, 2, 3, 4], [4, -3, 4 / 3, -1 / 4], [2, -1 / 2, 0, 0]]


class _Expansion(NamedTuple):
    """In x and the varied data, joined in that order."""

    centre: Array
    values: Array
    """f, then the rows."""
    slopes: Array
    curvatures: Array
    """The derivative in x of the Lagrangian's gradient."""


@dataclass(frozen=True)
class _Quadratic:
    """Functions whose data is `(varied, expansion)`."""

    n_ineq: int
    n_eq: int
    has_forward = has_second = True

    def values(self, x: Array, data: tuple, nodes: tuple) -> tuple[Array, Array]:
        varied, at = data
        move = _flat(x, varied)[0] - at.centre
        values = at.values + jnp.sum(at.slopes * move[None], axis=1)
        halved = jnp.where(jnp.arange(move.size) < x.size, move / 2, move)
        return values[0] + jnp.sum(move[: x.size, None] * at.curvatures * halved[None]), values[1:]


def quadratic_model(
    problem: Problem, varied: Any, fixed: Any, point: Point, lengths: Array
) -> tuple[Problem, Callable[[Any], Any], Array]:
    """The model; its data, from the varied data; and whether the differences can be trusted."""
    centre, parts = _flat(*lax.stop_gradient((point.x, varied)))
    fixed, y, n = lax.stop_gradient(fixed), lax.stop_gradient(point.y), point.x.size

    def values(flat: Array) -> Array:
        x, varied = parts(flat)
        objective, rows = replace(problem, data=eqx.combine(varied, fixed)).values(x)
        return joined(objective[None], rows)

    weights = joined(jnp.ones(1, y.dtype), y)
    gradient = jax.grad(lambda flat: jnp.sum(weights * values(flat)))
    _require_own_gradient(gradient, centre)
    found, pullback = jax.vjp(values, centre)
    slopes = finite_or_zero(jax.vmap(pullback)(jnp.eye(found.size, dtype=y.dtype))[0])
    slope = jnp.sum(weights[:, None] * slopes, axis=0)

    behind, ahead = centre[:n] - problem.box.lower, problem.box.upper - centre[:n]
    steps = jnp.minimum(by_precision(y, **STEP) * lengths, jnp.maximum(behind, ahead) / 5)
    is_central = jnp.minimum(behind, ahead) > 2.5 * steps
    steps = jnp.where(ahead >= behind, steps, -steps)

    def along(j: Array) -> Array:
        table = jnp.where(is_central[j], *np.array([_CENTRAL, _ONE_SIDED], y.dtype))
        changes = jax.vmap(lambda t: gradient(centre.at[j].add(t * steps[j])) - slope)(table[0])
        rates = jnp.sum(table[1:, :, None] * changes[None], axis=1) / steps[j]
        return jnp.where(problem.box.fixed[j], 0, rates)

    curvatures, rough = jnp.moveaxis(lax.map(along, jnp.arange(n)), 1, 0)
    is_trusted = _agree(curvatures, rough, weights[:, None] * slopes, lengths, centre[n:])
    curvatures = finite_or_zero(curvatures)

    at = _only_once(_Expansion(centre, found, slopes, curvatures), varied)
    functions: Any = _Quadratic(problem.n_ineq, problem.n_eq)
    return (
        Problem(functions, (parts(centre)[1], at), problem.box),
        lambda own: (own, at),
        is_trusted,
    )


@dataclass(frozen=True)
class Differenced(Dense):
    """For steps that need second derivatives at each point that they come to."""

    def differentiate(self, problem: Problem, point: Point, *, second_order: bool) -> Derivatives:
        lengths = jnp.maximum(jnp.abs(point.x), 1)
        model = quadratic_model(problem, *eqx.partition(problem.data, False), point, lengths)[0]
        return super().differentiate(model, point, second_order=second_order)


def _require_own_gradient(gradient: Callable, centre: Array) -> None:
    """Where each device has its own problem, a gradient in shared data is summed over them all."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return
    names = {each.primitive.name for each in every_equation(jax.make_jaxpr(gradient)(centre).jaxpr)}
    if "alfamily_retype" in names and any(name.startswith("psum") for name in names):
        raise TypeError(
            "Under shard_map, functions without second derivatives give no derivative in data that "
            "the devices share. Apply jax.lax.pcast(data, axes, to='varying') before the solve."
        )


def _agree(curvatures: Array, rough: Array, terms: Array, lengths: Array, data: Array) -> Array:
    """Each entry is judged beside its own row and column, so a steep variable hides nothing."""
    sizes = joined(lengths, jnp.where(data != 0, jnp.abs(data), 1))
    error, size = (
        lengths[:, None] * jnp.abs(a) * sizes[None] for a in (curvatures - rough, curvatures)
    )
    own = jnp.sqrt(jnp.max(size, axis=1)[:, None] * jnp.max(size, axis=0)[None])
    noise = 30 * epsilon(curvatures) * jnp.max(jnp.abs(terms), axis=0) * sizes
    allowed = by_precision(curvatures, **AGREEMENT) * own + noise[None] / by_precision(
        curvatures, **STEP
    )
    return jnp.all(error <= allowed)


def _flat(x: Array, varied: Any) -> tuple[Array, Callable]:
    flat, parts = ravel_pytree((x, varied))
    return flat.astype(x.dtype), lambda own: parts(own.astype(flat.dtype))


@jax.custom_jvp
def _only_once(expansion: _Expansion, varied: Any) -> _Expansion:
    return expansion


@_only_once.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "A solve has only first derivatives where its functions have only first derivatives."
    )
