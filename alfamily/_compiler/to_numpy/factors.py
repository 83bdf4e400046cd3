"""Cholesky's method and triangular solves in NumPy, on arrays with a last axis of lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..core.meaning import filled, lane_count
from ..core.recipes import Recipe, recipe
from ..jaxpr.walk import aval

LARGEST_ACROSS_LANES = 24  # rows; above this, LAPACK on each lane beats NumPy on all at once

Rule = Callable[[JaxprEqn], Recipe | None]
"""Gives a function of the equation's operands, or `None` to decline."""


def rules(has_lanes: bool) -> dict[str, Rule]:
    """The choice of algorithm ignores how many lanes are left, so that it changes no answer."""

    def cholesky(equation: JaxprEqn) -> Recipe | None:
        matrix = aval(equation.invars[0])
        return _factoring(has_lanes, matrix.shape[0], matrix.dtype) if matrix.ndim == 2 else None

    def triangular_solve(equation: JaxprEqn) -> Recipe | None:
        matrix, given = aval(equation.invars[0]), equation.params
        if (
            matrix.ndim != 2
            or given["unit_diagonal"]
            or not (given["left_side"] and given["lower"])
        ):
            return None
        return _substituting(has_lanes, matrix.shape[0], matrix.dtype, given["transpose_a"])

    return {"cholesky": cholesky, "triangular_solve": triangular_solve}


@recipe
def _factoring(has_lanes: bool, order: int, dtype: np.dtype) -> Callable:
    if order > LARGEST_ACROSS_LANES:
        return _lapack_factor(dtype)
    return _factor if has_lanes else _factor_one


@recipe
def _substituting(has_lanes: bool, order: int, dtype: np.dtype, transposed: bool) -> Callable:
    if order > LARGEST_ACROSS_LANES:
        return partial(_lapack_substitute(dtype), transposed=transposed)
    return partial(_substitute if has_lanes else _substitute_one, transposed=transposed)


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
