"""Cholesky's method and triangular solves in NumPy, on arrays with a last axis of lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..core.meaning import filled, lane_count
from ..jaxpr.walk import aval

LARGEST_ACROSS_LANES = 24  # rows; above this, LAPACK on each lane beats NumPy on all at once

Rule = Callable[[JaxprEqn], Callable | None]
"""Gives a function of the equation's operands, or `None` to decline."""


def rules(has_lanes: bool) -> dict[str, Rule]:
    """The choice of algorithm ignores how many lanes are left, so that it changes no answer."""

    def by_size(across_lanes: Callable, small: Callable, large: Callable, matrix: Any) -> Any:
        if matrix.ndim != 2:
            return None
        if matrix.shape[0] > LARGEST_ACROSS_LANES:
            return large(matrix.dtype)
        return across_lanes if has_lanes else small

    def cholesky(equation: JaxprEqn) -> Callable | None:
        return by_size(_factor, _factor_one, _lapack_factor, aval(equation.invars[0]))

    def triangular_solve(equation: JaxprEqn) -> Callable | None:
        given = equation.params
        solve = by_size(_substitute, _substitute_one, _lapack_substitute, aval(equation.invars[0]))
        if solve is None or given["unit_diagonal"] or not (given["left_side"] and given["lower"]):
            return None
        return lambda factor, rhs: solve(factor, rhs, given["transpose_a"])

    return {"cholesky": cholesky, "triangular_solve": triangular_solve}


def _factor(matrix: np.ndarray) -> np.ndarray:
    """The last entry is NaN if the matrix is not positive definite."""
    factor = np.zeros_like(matrix, order="C")
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ikl,kl->il", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def _substitute(factor: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
    solution = filled(rhs, rhs.shape[:-1], lane_count((factor, rhs)))
    for j in reversed(range(len(factor))) if transposed else range(len(factor)):
        solution[j] /= factor[j, j]
        if transposed:
            solution[:j] -= factor[j, :j, None] * solution[j]
        else:
            solution[j + 1 :] -= factor[j + 1 :, j, None] * solution[j]
    return solution


def _factor_one(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix[..., 0])[..., None]
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _substitute_one(factor: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
    """On an upper triangle, `solve` exchanges no rows. So the lower one is taken backwards."""
    upper, order = (factor[..., 0].T, 1) if transposed else (factor[::-1, ::-1, 0], -1)
    try:
        return np.linalg.solve(np.triu(upper), rhs[::order, :, 0])[::order, :, None]
    except np.linalg.LinAlgError:
        return np.full_like(rhs, np.nan)


def _lapack(name: str, dtype: np.dtype) -> Any:
    from scipy.linalg import get_lapack_funcs  # only here, since importing it takes a while

    return get_lapack_funcs(name, dtype=dtype)


def _lapack_factor(dtype: np.dtype) -> Callable:
    potrf = _lapack("potrf", dtype)

    def factor(matrix: np.ndarray) -> np.ndarray:
        # Each lane's factor lies in LAPACK's own order, ready for the solves.
        factors = np.empty(matrix.shape[::-1], dtype).T
        for lane in range(matrix.shape[-1]):
            lower, failure = potrf(matrix[..., lane], lower=True)
            factors[..., lane] = np.nan if failure else lower
        return factors

    return factor


def _lapack_substitute(dtype: np.dtype) -> Callable:
    trtrs = _lapack("trtrs", dtype)

    def substitute(factor: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        solutions = filled(rhs, rhs.shape[:-1], lane_count((factor, rhs)))
        for lane in range(solutions.shape[-1]):
            own = factor[..., lane % factor.shape[-1]]
            solution, failure = trtrs(own, solutions[..., lane], lower=True, trans=int(transposed))
            solutions[..., lane] = np.nan if failure else solution
        return solutions

    return substitute
