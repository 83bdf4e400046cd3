"""A benchmark problem, and a verdict on a point that trusts nothing a solver reports."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

FEASIBLE = 1e-6
STATIONARY = 1e-5
FLOAT32_SLACK = 1000  # the factor on both
FLOAT32_ROUNDING = 5e-7  # of a row's terms; no solver can see a smaller violation


@dataclass
class Problem:
    """`min f` with `g <= 0`, `h = 0` and bounds. Each function is called as `fn(x, *args)`."""

    f: Callable
    g: Callable
    h: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    args: tuple = ()

    @cached_property
    def row_counts(self) -> tuple[int, int]:
        g, h = (jax.eval_shape(fn, self.x0, *self.args).size for fn in (self.g, self.h))
        return g, h

    def options(self) -> dict[str, Any]:
        """The arguments for `al.minimize` or `al.multistart`, beside f and the start."""
        n_ineq, n_eq = self.row_counts
        bounded = np.isfinite([self.lower, self.upper]).any()
        return {
            "ineq": self.g if n_ineq else None,
            "eq": self.h if n_eq else None,
            "bounds": (self.lower, self.upper) if bounded else None,
            "args": self.args,
        }

    def stacked(self, x: Any, *args: Any) -> jax.Array:
        return jnp.concatenate([self.f(x, *args)[None], self.g(x, *args), self.h(x, *args)])


class Judge:
    """A point is solved if it is feasible, and a KKT point or as low as the best known value."""

    def __init__(self, problem: Problem) -> None:
        def derivatives(x: Any, *args: Any) -> tuple:
            rows = jax.jacfwd(lambda x: problem.stacked(x, *args)[1:])(x)
            return problem.stacked(x, *args), jax.grad(problem.f)(x, *args), rows

        self._derivatives = jax.jit(derivatives)

    def is_solved(
        self, problem: Problem, x: Any, best: float | None = None, is_float32: bool = False
    ) -> bool:
        x, slack = np.asarray(x, float), FLOAT32_SLACK if is_float32 else 1
        values, gradient, jacobian = map(np.asarray, self._derivatives(x, *problem.args))
        n_ineq = problem.row_counts[0]
        g, h = values[1 : 1 + n_ineq], values[1 + n_ineq :]
        if is_float32:
            rounding = FLOAT32_ROUNDING * abs(np.nan_to_num(jacobian)) @ abs(x)
            g, h = g - g.clip(0, rounding[:n_ineq]), (abs(h) - rounding[n_ineq:]).clip(0)
        room = np.r_[-g, x - problem.lower, problem.upper - x]
        if not (np.isfinite(values[0]) and np.max(np.r_[-room, abs(h), 0]) <= slack * FEASIBLE):
            return False
        if best is not None and values[0] - best <= slack * FEASIBLE * max(1, abs(best)):
            return True
        identity, of_h = np.eye(x.size), jacobian[n_ineq:]
        normals = np.vstack([jacobian[:n_ineq], -identity, identity, of_h, -of_h])
        return (
            _kkt_residual(gradient, normals, np.r_[room, np.zeros(2 * h.size)])
            <= slack * STATIONARY
        )


def _kkt_residual(gradient: np.ndarray, normals: np.ndarray, room: np.ndarray) -> float:
    """Stationarity and complementarity under the best multipliers, over max(1, |∇f|)."""
    if not np.isfinite(gradient).all():
        return np.inf
    usable = np.isfinite(room) & np.isfinite(normals).all(axis=1) & normals.any(axis=1)
    target = np.r_[-gradient, np.zeros(usable.sum())] / max(1, abs(gradient).max())
    if not usable.any():
        return float(abs(target).max())
    matrix = np.vstack([normals[usable].T, np.diag(np.maximum(room[usable], 0))])
    matrix /= np.linalg.norm(matrix, axis=0)
    return float(abs(matrix @ nnls(matrix, target, maxiter=50 * usable.sum())[0] - target).max())
