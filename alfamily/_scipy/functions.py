"""A SciPy user's function as a JAX one: traced if it can be, and otherwise called on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._evaluation.host import host_call
from .._jaxpr.marks import EVALUATION, marked

FIRST_STEP = 6e-6  # the cube root of the rounding error, which suits a central difference
SECOND_STEP = 1e-4


class Adapter:
    """Wraps the functions of one problem."""

    def __init__(self, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x0, self.lower, self.upper = np.clip(x0, lower, upper), lower, upper
        self.uses_differences = False
        self._jacobians: dict[Callable, Callable] = {}

    def wrap(
        self, function: Callable, jac: Any, hessp: Callable | None = None
    ) -> tuple[Callable, int]:
        """A JAX function of x that returns a vector, and that vector's size."""

        def traced(x: Array) -> Array:
            return jnp.ravel(jnp.asarray(function(x), float))

        try:
            jax.eval_shape(jax.hessian(traced), self.x0)
        except Exception:  # whatever it was, the call with real numbers below shows if it matters
            size = np.size(function(self.x0.copy()))
            return self._on_host(function, jac if callable(jac) else None, hessp, size), size
        return marked(EVALUATION, traced), jax.eval_shape(traced, self.x0).size

    def gradient(self, wrapped: Callable, x: np.ndarray) -> np.ndarray:
        if wrapped in self._jacobians:
            return self._jacobians[wrapped](x)[0]
        return np.array(jax.jit(jax.grad(lambda x: wrapped(x)[0]))(x))

    def _on_host(
        self, function: Callable, jac: Callable | None, hessp: Callable | None, size: int
    ) -> Callable:
        n = self.x0.size
        self.uses_differences |= jac is None

        def value(x: np.ndarray) -> np.ndarray:
            return np.asarray(function(x.copy()), float).reshape(size)

        def jacobian(x: np.ndarray) -> np.ndarray:
            if jac is None:
                return np.stack(
                    [self._difference(value, x, j, FIRST_STEP) for j in range(n)], axis=1
                )
            found = jac(x.copy())
            return np.asarray(
                found.toarray() if scipy.sparse.issparse(found) else found, float
            ).reshape(size, n)

        def bend(x: np.ndarray, direction: np.ndarray) -> np.ndarray:
            if hessp is not None:
                return np.asarray(hessp(x.copy(), direction.copy()), float).reshape(size, n)
            step = SECOND_STEP if jac is None else FIRST_STEP
            parts = (
                direction[j] * self._difference(jacobian, x, j, step)
                for j in np.flatnonzero(direction).tolist()
            )
            return sum(parts, np.zeros((size, n)))

        def calling(host: Callable, *shape: int) -> Callable:
            return lambda *given: host_call(host, jax.ShapeDtypeStruct(shape, np.float64), *given)

        first, outer = (
            jax.custom_jvp(calling(_once_for_each_point(jacobian), size, n)),
            jax.custom_jvp(calling(_once_for_each_point(value), size)),
        )
        first.defjvp(lambda x, dx: (first(*x), calling(bend, size, n)(*x, *dx)))
        outer.defjvp(lambda x, dx: (outer(*x), first(*x) @ dx[0]))
        self._jacobians[outer] = jacobian
        return outer

    def _difference(
        self, function: Callable, x: np.ndarray, j: int, relative_step: float
    ) -> np.ndarray:
        """A derivative along axis j, of second order, from points that stay within the bounds."""
        behind, ahead = x[j] - self.lower[j], self.upper[j] - x[j]
        step = min(relative_step * max(1, abs(x[j])), max(behind, ahead) / 2)

        def at(offset: float) -> np.ndarray:
            moved = x.copy()
            moved[j] = np.clip(x[j] + offset, self.lower[j], self.upper[j])
            return function(moved)

        if step <= 0:
            return 0 * at(0)
        if min(behind, ahead) >= step:
            return (at(step) - at(-step)) / (2 * step)
        step = step if ahead > behind else -step
        return (4 * at(step) - 3 * at(0) - at(2 * step)) / (2 * step)


def _once_for_each_point(function: Callable) -> Callable:
    """Each derivative that is taken at a point asks for the lower ones again."""
    at = functools.lru_cache(maxsize=1)(lambda x: function(np.frombuffer(x)).copy())
    return lambda x: at(x.tobytes())
