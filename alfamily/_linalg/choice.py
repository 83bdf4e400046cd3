"""Choose dense, sparse or matrix-free linear algebra from a problem's size and structure."""

import importlib.util
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evaluation import xla
from .._problem.arrays import joined, stand_in
from .._problem.problem import Problem
from .dense import Dense
from .interface import Algebra
from .matrix_free import MatrixFree
from .pattern_check import has_every_entry

NAMES = ("auto", "dense", "sparse", "matrix_free")
ALWAYS_DENSE = 200  # variables; up to here, finding the sparsity costs more than it saves
DENSE_IF_NOT_SPARSE = 3000  # variables
PREFERRED_DENSE_ENTRIES = 3e7  # in the Hessian and the Jacobian together
MOST_DENSE_ENTRIES = 2e8  # 1.6 GB in float64, of which a step holds several copies
MOST_SPARSE_ENTRIES = 2e7
SAMPLES = 5


class NoPatternError(Exception):
    """The sparse path cannot be taken."""


def choose_algebra(problem: Problem, name: str, factorises: bool) -> Algebra:
    """Where `problem.data` holds only a shape, the choice is right for any values."""
    if name not in NAMES:
        raise ValueError(f"linear_algebra must be one of {NAMES}, but is {name!r}.")
    n, m = problem.box.limits.shape[1], problem.n_rows
    entries = n * (n + m)
    if name == "dense" and entries > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"Dense linear algebra for {n:,} variables and {m:,} constraints needs {entries:,} "
            f"matrix entries, and the limit is {MOST_DENSE_ENTRIES:,.0f}. "
            'Leave linear_algebra="auto", or give "sparse" or "matrix_free".'
        )
    if name in ("dense", "matrix_free"):
        return Dense() if name == "dense" else MatrixFree()

    fits = entries <= PREFERRED_DENSE_ENTRIES
    otherwise = Dense() if n <= DENSE_IF_NOT_SPARSE and fits else MatrixFree()
    if name == "sparse":
        return _sparse_as_asked(problem, otherwise)
    if n <= ALWAYS_DENSE and fits:
        return Dense()
    if not factorises:
        return MatrixFree()
    if _has_sparse_extra() and not problem.nodes and jax.default_backend() == "cpu":
        with jax.core.eval_context():  # the caller may be inside `jit`
            if _looks_sparse(problem):
                with suppress(NoPatternError):
                    return _sparse(problem)
    return otherwise


def _has_sparse_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in ("asdex", "qdldl"))


def _sparse_as_asked(problem: Problem, otherwise: Algebra) -> Algebra:
    if not _has_sparse_extra():
        raise ImportError('linear_algebra="sparse" needs the extra alfamily[sparse]. Install it.')
    if problem.nodes:
        raise ValueError('linear_algebra="sparse" does not take semi_infinite. Leave it "auto".')
    try:
        with jax.core.eval_context():
            return _sparse(problem)
    except NoPatternError as error:
        warnings.warn(f"{error} The {otherwise.name} path is taken instead.", stacklevel=6)
        return otherwise


def _sparse(problem: Problem) -> Algebra:
    try:
        from .sparse import Sparse

        algebra = Sparse(problem)
        is_complete = has_every_entry(algebra, problem)
    except Exception as error:  # asdex has many ways to fail on an operation or a JAX that is new
        raise NoPatternError(f"The sparsity pattern cannot be found ({error!s:.200}).") from error
    if not is_complete:
        raise NoPatternError("The sparsity pattern that asdex found lacks entries.")
    return algebra


def _looks_sparse(problem: Problem) -> bool:
    """Count the entries in a few columns, before an analysis that a dense matrix would exhaust."""
    n, m, dtype = problem.box.limits.shape[1], problem.n_rows, problem.box.limits.dtype
    # A NaN also marks the entries that are zero only by chance, which is the safe count where
    # a full analysis would not fit. A 1 sees the zeros of a constant matrix, as asdex does.
    mark = 1 if n * (n + m) <= PREFERRED_DENSE_ENTRIES else jnp.nan

    @partial(jax.jit, compiler_options=xla.options(xla.QUICKEST))
    def marked(column: int, x: Array, data: list) -> Array:
        def slope_and_rows(x: Array) -> Array:
            values, pullback = jax.vjp(replace(problem, data=data).values, x)
            return joined(*pullback(jax.tree.map(jnp.ones_like, values)), values[1])

        tangent = jnp.where(jnp.arange(n) == column, mark, 0).astype(dtype)
        return jax.jvp(slope_and_rows, (x,), (tangent,))[1] != 0

    random = np.random.default_rng(0)
    x, data = random.uniform(0.5, 1, n).astype(dtype), [stand_in(a) for a in problem.data]
    columns = [-1, *random.integers(n, size=SAMPLES).tolist()]
    undefined, *samples = (np.asarray(marked(column, x, data)) for column in columns)
    typical = np.median([np.sum(sample & ~undefined) for sample in samples])
    return bool(typical * n <= min(MOST_SPARSE_ENTRIES, n * (n + m) / 10))
