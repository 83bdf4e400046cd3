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
from .._entry.configuration import DEFAULT_TOL
from .differences import Differences
from .likeness import Likeness

MOST_FOR_DIFFERENCES = 30  # variables; above, tracing is tried, as a Hessian takes n²/2 calls
TOL_WITH_DIFFERENCES = 1e-6  # a gradient by differences has about ten digits at best
TOL_IN_FLOAT32 = DEFAULT_TOL[np.dtype(np.float32)]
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
    """Wraps the functions of one problem. Make it under the user's settings, and use it in float64.

    A function is traced, or else called with float64 on, only if it then gives what it gives SciPy.
    """

    def __init__(self, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x0, self.limits = np.clip(x0, lower, upper), (lower, upper)
        self.tol: float | None = None
        """The default, where the functions do not allow the solver's own."""
        self._has_x64 = jax.enable_x64.value
        self._points, self._relied_on = [self.x0], []

    def _as_scipy_calls(self, function: Callable) -> Callable:
        def call(x: np.ndarray) -> Any:
            with jax.enable_x64(self._has_x64):
                return function(x)

        return call

    def confirms(self, x: np.ndarray) -> bool:
        """Whether every stand-in holds at the answer. If not, wrap the functions again."""
        holds = all(each.holds_at(x, self.limits) for each in self._relied_on)
        self._points.append(x)
        self._relied_on = []
        return holds

    def wrap(self, function: Callable, jac: Any, hess: Callable | None = None) -> Function:
        """The first call is the one that SciPy would make, so an error in it is the same too."""
        jac, real = jac if callable(jac) else None, self._as_scipy_calls
        returned = real(function)(self.x0.copy())
        is_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(returned))
        size = _flat(returned).size
        direction = np.random.default_rng(0).normal(size=self.x0.size)

        def values(x: np.ndarray) -> np.ndarray:
            return _flat(function(x.copy()))

        def slopes(x: np.ndarray) -> np.ndarray:
            matrix = jac(x.copy())
            matrix = matrix if scipy.sparse.issparse(matrix) else _dense(matrix)
            return matrix.reshape(size, x.size) @ direction

        def may_stand_in(for_values: Callable, for_slopes: Callable) -> bool:
            own = [Likeness(real(values), for_values), Likeness(real(slopes), for_slopes)]
            own = own[: 1 if jac is None else 2]
            holds = all(each.holds_at(x, self.limits) for each in own for x in self._points)
            self._relied_on += own * holds
            return holds

        traced = marked(FOREIGN, lambda x: jnp.ravel(jnp.asarray(function(x), float)))
        may_trace = is_jax or self.x0.size > MOST_FOR_DIFFERENCES
        may_trace = may_trace and _has_hessian(traced, self.x0)
        if may_trace and may_stand_in(traced, lambda x: jax.jvp(traced, (x,), (direction,))[1]):
            hessian = jax.jit(jax.hessian(lambda x, weights: weights @ traced(x)))
            return Function(size, traced, traced, jax.jit(jax.jacrev(traced)), hessian, True)
        if self._has_x64 or may_stand_in(values, slopes):
            if jac is None:
                self.tol = self.tol or TOL_WITH_DIFFERENCES
            return self._on_host(function, jac, hess, size)
        if jac is None and not is_jax:
            raise ValueError(
                "A function gives other values when JAX's float64 is on, and float32 is too coarse "
                "for finite differences. Give its jac, or call "
                'jax.config.update("jax_enable_x64", True).'
            )
        self.tol = TOL_IN_FLOAT32
        jac = jac or jax.jit(jax.jacrev(lambda x: jnp.asarray(function(x))))
        return self._on_host(real(function), real(jac), hess and real(hess), size)

    def _on_host(
        self, function: Callable, jac: Callable | None, hess: Callable | None, size: int
    ) -> Function:
        n = self.x0.size

        def new_values(x: np.ndarray) -> np.ndarray:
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


def _has_hessian(traced: Callable, x: np.ndarray) -> bool:
    try:
        jax.eval_shape(jax.hessian(traced), x)
    except Exception:  # it ran on real numbers, so the fault is tracing's
        return False
    return True


def _flat(values: Any) -> np.ndarray:
    return np.array(values, float).ravel()


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float)


def _remembered(function: Callable) -> Callable:
    """Each derivative that is taken at a point asks for the lower ones again."""
    at = functools.lru_cache(REMEMBERED_POINTS)(lambda x: function(np.frombuffer(x)))
    return lambda x: at(x.tobytes())
