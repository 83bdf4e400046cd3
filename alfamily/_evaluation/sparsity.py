"""Where the Jacobian and the Hessian can be nonzero, and how to get those entries by colouring."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import asdex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.bcoo import without_bcoo
from .._problem.arrays import joined, stand_in
from .._problem.problem import Problem

LONGEST_COLOURED_ROW = 50  # each colour costs a pass, and a row needs one for each of its entries
MOST_LONG_ROWS = 50


@dataclass(frozen=True, eq=False)
class Entries:
    """The places of a sparse matrix's entries, and a function that computes them."""

    rows: np.ndarray
    columns: np.ndarray
    evaluate: Callable[[Callable, Array], Array]


def analyse(problem: Problem, second_order: bool) -> tuple[Entries, Entries]:
    """The Jacobian's and the Hessian's entries, for any values where `problem.data` has shapes."""
    x = jax.ShapeDtypeStruct(problem.box.limits.shape[1:], problem.box.limits.dtype)
    y = jax.ShapeDtypeStruct((problem.n_rows,), x.dtype)
    unknown = [a for a in problem.data if isinstance(a, jax.ShapeDtypeStruct)]
    x, y, *data = map(stand_in, (x, y, *unknown))

    def given(data: tuple) -> Problem:
        rest = iter(data)
        filled = [next(rest) if isinstance(a, jax.ShapeDtypeStruct) else a for a in problem.data]
        return replace(problem, data=filled)

    @without_bcoo
    def rows(x: Array, *data: Any) -> Array:
        return given(data).values(x)[1]

    @without_bcoo
    def lagrangian(x: Array, y: Array, *data: Any) -> Array:
        return given(data).lagrangian(x, y)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)
        jacobian = _jacobian(asdex.jacobian_sparsity(rows, x, *data), x) if y.size else _none()
        if not second_order:
            return jacobian, _none()
        return jacobian, _hessian(asdex.hessian_sparsity(lagrangian, x, y, *data), x)


def _pattern(
    rows: np.ndarray, columns: np.ndarray, height: int, x: np.ndarray
) -> asdex.SparsityPattern:
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return asdex.SparsityPattern.from_coo(rows, columns, (height, x.size), input_avals=(like,))


def _none() -> Entries:
    return Entries(np.zeros(0, np.int32), np.zeros(0, np.int32), lambda _, x: jnp.zeros(0, x.dtype))


def _jacobian(pattern: asdex.SparsityPattern, x: np.ndarray) -> Entries:
    """A few long rows are taken one by one in reverse mode, and the others by colouring."""
    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.cols)
    is_long = np.bincount(rows, minlength=pattern.shape[0]) > LONGEST_COLOURED_ROW
    is_long &= is_long.sum() <= MOST_LONG_ROWS
    long, short, in_long = np.flatnonzero(is_long), np.flatnonzero(~is_long), is_long[rows]
    place = np.where(is_long, np.cumsum(is_long), np.cumsum(~is_long)) - 1
    coloured = None
    if not in_long.all():
        own = _pattern(place[rows[~in_long]], columns[~in_long], len(short), x)
        coloured = asdex.jacobian_coloring_from_sparsity(own)

    def evaluate(function: Callable, x: Array) -> Array:
        parts = [jnp.zeros(0, x.dtype)]
        if coloured is not None:
            parts.append(
                _data(
                    asdex.compressed_jacobian_from_coloring,
                    (lambda x: function(x)[short]) if len(long) else function,
                    coloured,
                    x,
                )
            )
        if len(long):
            dense = jax.jacrev(lambda x: function(x)[long])(x)
            parts.append(dense[place[rows[in_long]], columns[in_long]])
        return joined(*parts)

    order = np.argsort(in_long, kind="stable")
    return Entries(rows[order], columns[order], evaluate)


def _hessian(pattern: asdex.SparsityPattern, x: np.ndarray) -> Entries:
    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.cols)
    if rows.size == 0:
        return _none()
    coloured = asdex.hessian_coloring_from_sparsity(_pattern(rows, columns, x.size, x))
    return Entries(
        rows,
        columns,
        lambda function, x: _data(asdex.compressed_hessian_from_coloring, function, coloured, x),
    )


def _data(
    compress: Callable, function: Callable, coloured: asdex.ColoredPattern, x: Array
) -> Array:
    return asdex.decompress_data(compress(function, coloured)(x), coloured)
