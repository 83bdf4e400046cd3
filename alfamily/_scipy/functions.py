"""A SciPy user's function, with its derivatives, for the solver and for NumPy code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._compiler.host_call import host_call
from .._compiler.jaxpr.marks import FOREIGN, marked
from .differences import Differences

MOST_FOR_DIFFERENCES = 30  # variables; above, tracing is tried, as a Hessian takes n²/2 calls
REMEMBERED_POINTS = 2  # an iterate, and a trial from it
NEGLIGIBLE = 1e-50  # as a weight on f; `for_restoring` gives it 2⁻²⁰⁰ of its usual one


class Function(NamedTuple):
    """A vector function of x."""

    size: int
    in_jax: Callable[[Array], Array]
    values: Callable[[np.ndarray], Any]
    jacobian: Callable[[np.ndarray], Any]
    hessian: Callable[[np.ndarray, np.ndarray], Any]
    """Of the sum of the values, with the given weights."""
    is_traced: bool


class Adapter:
    """Wraps the functions of one problem."""

    def __init__(self, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x0, self.limits = np.clip(x0, lower, upper), (lower, upper)
        self.uses_differences = False

    def wrap(self, function: Callable, jac: Any, hess: Callable | None = None) -> Function:
        """The first call is the one that SciPy would make, so an error in it is the same too.

        A function that returns a NumPy number is then only ever called as SciPy would call it.
        """
        returned = function(self.x0.copy())
        is_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(returned))
        first = np.array(returned, float).ravel()
        if is_jax or self.x0.size > MOST_FOR_DIFFERENCES:
            traced = marked(FOREIGN, lambda x: jnp.ravel(jnp.asarray(function(x), float)))
            if self._is_faithful(traced, first):
                hessian = jax.jit(jax.hessian(lambda x, weights: weights @ traced(x)))
                jacobian = jax.jit(jax.jacrev(traced))
                return Function(first.size, traced, traced, jacobian, hessian, is_traced=True)
        self.uses_differences |= not callable(jac)
        return self._on_host(function, jac if callable(jac) else None, hess, first)

    def _is_faithful(self, traced: Callable, expected: np.ndarray) -> bool:
        """A function may catch the error that tracing it raises, and return something else."""
        try:
            jax.eval_shape(jax.hessian(traced), self.x0)
            found = np.asarray(traced(self.x0))
        except Exception:  # it ran on real numbers, so the fault is tracing's
            return False
        rounding = 1e-12 * np.max(np.abs(expected), initial=1)
        return found.shape == expected.shape and np.allclose(found, expected, 0, rounding)

    def _on_host(
        self, function: Callable, jac: Callable | None, hess: Callable | None, first: np.ndarray
    ) -> Function:
        size, n = first.size, self.x0.size

        def new_values(x: np.ndarray) -> np.ndarray:
            if np.array_equal(x, self.x0):
                return first
            return np.array(function(x.copy()), float).reshape(size)

        def new_jacobian(x: np.ndarray) -> np.ndarray:
            return differences.first(x) if jac is None else _dense(jac(x.copy())).reshape(size, n)

        def new_hessians(x: np.ndarray) -> np.ndarray:
            if hess is not None:
                return _dense(hess(x.copy())).reshape(size, n, n)
            return differences.second(x) if jac is None else differences.first(x)

        values, jacobian, hessians = map(_remembered, (new_values, new_jacobian, new_hessians))
        highest_known = (new_values, values) if jac is None else (new_jacobian, jacobian)
        differences = Differences(*highest_known, self.limits)
        return Function(
            size,
            _in_jax(values, jacobian, lambda x, dx: hessians(x) @ dx, size, n),
            values,
            jacobian,
            lambda x, weights: np.tensordot(weights, hessians(x), 1),
            is_traced=False,
        )


def _in_jax(
    values: Callable, jacobian: Callable, curvature: Callable, size: int, n: int
) -> Callable:
    def calling(host: Callable, *shape: int) -> Callable:
        return lambda *given: host_call(host, jax.ShapeDtypeStruct(shape, np.float64), *given)

    first, outer = jax.custom_jvp(calling(jacobian, size, n)), jax.custom_jvp(calling(values, size))
    first.defjvp(lambda x, dx: (first(*x), calling(curvature, size, n)(*x, *dx)))
    outer.defjvp(lambda x, dx: (outer(*x), first(*x) @ dx[0]))
    return outer


def unless_negligible(objective: Callable) -> Callable:
    """The objective, which is not differentiated while the solve seeks only a feasible point."""

    def pull_back(x: Array, weight: Array) -> tuple[Array]:
        def slope() -> Array:
            return jax.vjp(objective, x)[1](weight)[0]

        return (jax.lax.cond(jnp.all(abs(weight) < NEGLIGIBLE), lambda: 0 * x, slope),)

    lazy = jax.custom_vjp(lambda x: objective(x))
    lazy.defvjp(lambda x: (objective(x), x), pull_back)
    return lazy


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float)


def _remembered(function: Callable) -> Callable:
    """Each derivative that is taken at a point asks for the lower ones again."""
    at = functools.lru_cache(REMEMBERED_POINTS)(lambda x: function(np.frombuffer(x)))
    return lambda x: at(x.tobytes())
