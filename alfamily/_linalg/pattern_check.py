"""Look at a problem's sparsity through products from autodiff, which need no pattern."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evaluation import xla
from .._problem.arrays import joined, stand_in
from .._problem.problem import Problem

SAMPLES = 5  # columns
# An entry can be zero, or undefined, on one side of zero or of a threshold.
RANGES = ((0.1, 1.0), (-1.0, -0.1), (-3.0, 3.0), (-3.0, 3.0), (1.0, 30.0))
LONGEST_CHECKED_ROW, SPARE_PRODUCTS = 40, 3


class Products:
    """Of the matrix that has the Hessian's rows and then the Jacobian's."""

    def __init__(self, problem: Problem, second_order: bool) -> None:
        self._problem, self._random = problem, np.random.default_rng(0)
        self._n, self._dtype = problem.box.limits.shape[1], problem.box.limits.dtype

        @partial(jax.jit, compiler_options=xla.options(xla.QUICKEST))
        def product(data: list, x: Array, y: Array, v: Array) -> Array:
            values = replace(problem, data=data).values

            def slope_and_rows(x: Array) -> Array:
                if not second_order:
                    return joined(jnp.zeros_like(x), values(x)[1])
                (fun, rows), pullback = jax.vjp(values, x)
                return joined(pullback((jnp.ones_like(fun), y))[0], rows)

            return jax.jvp(slope_and_rows, (x,), (v,))[1]

        self._product = product

    def entries_in_a_column(self, mark: float) -> float:
        """In a typical one. A `mark` of NaN also counts those that are zero only by chance."""
        at = self._at(0.5, 1)

        def is_marked(column: int) -> np.ndarray:
            return at(np.where(np.arange(self._n) == column, mark, 0)) != 0

        undefined, columns = is_marked(-1), self._random.integers(self._n, size=SAMPLES)
        return float(np.median([np.sum(is_marked(column) & ~undefined) for column in columns]))

    def has_only(self, rows: np.ndarray, columns: np.ndarray) -> bool:
        """Whether these places explain the products with random vectors, at a few random points."""
        lengths = np.bincount(rows, minlength=self._n + self._problem.n_rows)
        columns, starts = columns[np.argsort(rows, kind="stable")], np.cumsum(lengths) - lengths
        checked = np.unique(lengths[lengths <= LONGEST_CHECKED_ROW])
        count, eps = checked.max(initial=0) + SPARE_PRODUCTS, np.finfo(self._dtype).eps
        vectors = self._random.normal(size=(count, self._n)).astype(self._dtype)
        found = np.array([list(map(self._at(*each), vectors)) for each in RANGES], float).T
        found = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, 0)
        # An entry that cancels to zero leaves rounding of the size of the others.
        sizes = np.abs(found).max(axis=1, keepdims=True)
        allowed = eps**0.4 * sizes + 100 * eps * sizes.max(axis=0)

        def is_explained(length: int) -> bool:
            own = np.flatnonzero(lengths == length)
            seen = vectors.T[columns[starts[own, None] + np.arange(length)]].astype(float)
            basis = np.linalg.qr(seen.mT)[0]
            return bool(np.all(abs(found[own] - basis @ (basis.mT @ found[own])) <= allowed[own]))

        return all(map(is_explained, checked))

    def _at(self, low: float, high: float) -> Any:
        """The product at a random point. Floats that `data` has only a shape of are random too."""

        def drawn(low: float, high: float, shape: Any, dtype: Any = self._dtype) -> np.ndarray:
            return self._random.uniform(low, high, shape).astype(dtype)

        def filled(a: Any) -> Any:
            is_unknown = isinstance(a, jax.ShapeDtypeStruct) and jnp.issubdtype(
                a.dtype, jnp.floating
            )
            return drawn(0.1, 1, a.shape, a.dtype) if is_unknown else stand_in(a)

        data = list(map(filled, self._problem.data))
        x, y = drawn(low, high, self._n), drawn(0.5, 1, self._problem.n_rows)
        return lambda v: np.asarray(self._product(data, x, y, v.astype(self._dtype)))
