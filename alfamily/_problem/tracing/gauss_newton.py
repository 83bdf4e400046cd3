"""A fit's functions, with the Gauss-Newton matrix JᵀWJ for the second derivative of f.

Their values and first derivatives are the true ones. But the Jacobian J of the residuals and the
weights W of a robust loss count as constant. So every kind of linear algebra gets the matrix, and
its pattern, as it would get a Hessian.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..least_squares import Misfit


class Fit(NamedTuple):
    terms: Callable[[Array, Any], tuple[Misfit, Array]]
    """From x and all else that they read, the residuals and the rows."""
    loss: str
    has_forward: bool
    has_curved_rows: bool
    """Whether the rows keep their second derivatives. If not, their Jacobian is constant too."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def values(fit: Fit, x: Array, rest: Any) -> tuple[Array, Array]:
    """f and the rows. They have derivatives only in x."""
    misfit, rows = fit.terms(x, rest)
    return misfit.cost(fit.loss), rows


@values.defjvp
def _change(fit: Fit, primals: tuple, tangents: tuple) -> tuple:
    x, dx, (fixed, rest) = primals[0], tangents[0], lax.stop_gradient(primals)
    linearise = jax.linearize if fit.has_forward else _by_reverse_passes
    (misfit, _), linear = linearise(lambda x: fit.terms(x, rest), fixed)
    residuals = misfit.residuals + linear(x - fixed)[0].residuals  # the same, but with the slope J
    in_misfit, in_rows = linear(dx)
    in_cost = jnp.sum(misfit.weights(fit.loss) * residuals * in_misfit.residuals)
    if fit.has_curved_rows:
        in_rows = jax.jvp(lambda x: fit.terms(x, rest)[1], (x,), (dx,))[1]
    return values(fit, *primals), (in_cost, in_rows)


def _by_reverse_passes(function: Callable, x: Array) -> tuple[Any, Callable]:
    """As `jax.linearize`, with a pass for each entry of the result."""
    jacobians, found = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)
    return found, lambda v: jax.tree.map(lambda jacobian: jacobian @ v, jacobians)
