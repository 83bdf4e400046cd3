"""SciPy's forms of bounds and constraints, as limits on the values of functions."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from .functions import Adapter, Function


class Limited(NamedTuple):
    """`low <= function(x) <= high`."""

    function: Function
    low: np.ndarray
    high: np.ndarray

    @property
    def equal(self) -> np.ndarray:
        return np.flatnonzero(self.low == self.high)

    @property
    def from_below(self) -> np.ndarray:
        return np.flatnonzero((self.low > -np.inf) & (self.low != self.high))

    @property
    def from_above(self) -> np.ndarray:
        return np.flatnonzero((self.high < np.inf) & (self.low != self.high))

    def ineq(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        values, below, above = self.function.in_jax(x), self.from_below, self.from_above
        return self.low[below] - values[below], values[above] - self.high[above]

    def eq(self, x: Array) -> Array:
        return self.function.in_jax(x)[self.equal] - self.low[self.equal]

    def multipliers(self, ineq: tuple[Array, Array], eq: Array) -> np.ndarray:
        """One for each value, with the sign that they have in `f + v·function`."""
        v = np.zeros(self.low.size)
        v[self.equal] = eq
        v[self.from_below] -= np.asarray(ineq[0])
        v[self.from_above] += np.asarray(ineq[1])
        return v


def as_slsqp_does(limited: list[Limited], multipliers: list[np.ndarray]) -> np.ndarray:
    """The multipliers of the equalities and then of the inequalities, with SLSQP's signs.

    SciPy moves the inequalities of a constraint that also has equalities behind all the others.
    """
    pairs = list(zip(limited, multipliers, strict=False))
    equalities = [-v[c.equal] for c, v in pairs]
    pairs.sort(key=lambda pair: pair[0].equal.size > 0)
    inequalities = [np.maximum(np.r_[-v[c.from_below], v[c.from_above]], 0) for c, v in pairs]
    return np.concatenate([[], *equalities, *inequalities])


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        pairs = [(_number(low, -np.inf), _number(high, np.inf)) for low, high in bounds]
        low, high = np.array(pairs, float).reshape(-1, 2).T
        return _limits("bounds", low, high, n)
    return _limits("bounds", bounds.lb, bounds.ub, n)


def _number(limit: Any, otherwise: float) -> float:
    return otherwise if limit is None else float(np.asarray(limit).item())


def read_constraints(constraints: Any, adapter: Adapter) -> list[Limited]:
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    listed = () if constraints is None else constraints
    return [_read_one(constraint, adapter) for constraint in listed]


def _read_one(constraint: Any, adapter: Adapter) -> Limited:
    if isinstance(constraint, dict):
        constraint = _from_dict(constraint)
    if isinstance(constraint, LinearConstraint):
        function = _product(constraint.A, adapter.x0.size)
    elif isinstance(constraint, NonlinearConstraint):
        function = adapter.wrap(constraint.fun, constraint.jac)
    else:
        raise TypeError(
            f"A constraint must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"but is {constraint!r:.100}."
        )
    if np.any(constraint.keep_feasible):
        warnings.warn(
            "alfamily keeps only bounds feasible; keep_feasible is ignored.",
            OptimizeWarning,
            stacklevel=5,
        )
    limits = _limits("a constraint's limits", constraint.lb, constraint.ub, function.size)
    return Limited(function, *limits)


def _from_dict(constraint: dict) -> NonlinearConstraint:
    kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            f"A constraint dict needs a 'fun', and a 'type' of 'eq' or 'ineq', "
            f"but is {constraint!r:.100}."
        )
    fun, jac = constraint["fun"], constraint.get("jac")
    with_args: Any = (lambda x: jac(x, *args)) if callable(jac) else "3-point"
    return NonlinearConstraint(lambda x: fun(x, *args), 0, 0 if kind == "eq" else np.inf, with_args)


def _product(matrix: Any, n: int) -> Function:
    if matrix.shape[1] != n:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns, but x0 has {n} entries."
        )
    size, entries = matrix.shape[0], scipy.sparse.coo_array(matrix, dtype=float)

    def in_jax(x: Array) -> Array:
        if scipy.sparse.issparse(matrix):
            return jnp.zeros(size).at[entries.row].add(entries.data * x[entries.col])
        return jnp.asarray(np.asarray(matrix, float)) @ x

    values = entries.tocsr().dot
    return Function(size, in_jax, values, lambda _: entries.toarray(), lambda *_: 0, is_traced=True)


def _limits(name: str, low: Any, high: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = (np.ravel(np.asarray(side, float)) for side in (low, high))
    if not {low.size, high.size} <= {1, size}:
        raise ValueError(f"The size of {name} is {max(low.size, high.size)}, but must be {size}.")
    if not np.all(low <= high):
        raise ValueError(f"In {name}, a lower limit is above its upper one, or NaN.")
    return np.broadcast_to(low, size), np.broadcast_to(high, size)
