"""Choose dense, sparse or matrix-free linear algebra from a problem's size and structure."""

import importlib.util
from dataclasses import replace
from functools import partial

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evaluation import xla
from .._problem.arrays import stand_in
from .._problem.problem import Problem
from .dense import Dense
from .interface import Algebra
from .matrix_free import MatrixFree

NAMES = ("auto", "dense", "sparse", "matrix_free")
ALWAYS_DENSE = 200  # variables; up to here, finding the sparsity costs more than it saves
DENSE_IF_NOT_SPARSE = 3000  # variables
PREFERRED_DENSE_ENTRIES = 3e7  # in the Hessian and the Jacobian together
MOST_DENSE_ENTRIES = 2e8  # 1.6 GB in float64, of which a step holds several copies
MOST_SPARSE_ENTRIES = 2e7
SAMPLES = 5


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
    if name == "sparse":
        return _sparse(problem)
    if name != "auto":
        return Dense() if name == "dense" else MatrixFree()

    fits = entries <= PREFERRED_DENSE_ENTRIES
    if n <= ALWAYS_DENSE and fits:
        return Dense()
    if not factorises:
        return MatrixFree()
    if _has_sparse_extra() and not problem.nodes and jax.default_backend() == "cpu":
        with jax.core.eval_context():  # the caller may be inside `jit`
            try:
                if _looks_sparse(problem):
                    return _sparse(problem)
            except (NotImplementedError, ImportError):
                pass  # asdex has no rule for one of the operations, or does not know this JAX
    return Dense() if n <= DENSE_IF_NOT_SPARSE and fits else MatrixFree()


def _has_sparse_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in ("asdex", "qdldl"))


def _sparse(problem: Problem) -> Algebra:
    if not _has_sparse_extra():
        raise ImportError('linear_algebra="sparse" needs the extra alfamily[sparse]. Install it.')
    if problem.nodes:
        raise ValueError('linear_algebra="sparse" does not take semi_infinite. Leave it "auto".')
    from .sparse import Sparse

    with jax.core.eval_context():
        return Sparse(problem)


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
            return jnp.concatenate([*pullback(jax.tree.map(jnp.ones_like, values)), values[1]])

        tangent = jnp.where(jnp.arange(n) == column, mark, 0).astype(dtype)
        return jax.jvp(slope_and_rows, (x,), (tangent,))[1] != 0

    random = np.random.default_rng(0)
    x, data = random.uniform(0.5, 1, n).astype(dtype), [stand_in(a) for a in problem.data]
    columns = [-1, *random.integers(n, size=SAMPLES).tolist()]
    undefined, *samples = (np.asarray(marked(column, x, data)) for column in columns)
    typical = np.median([np.sum(sample & ~undefined) for sample in samples])
    return bool(typical * n <= min(MOST_SPARSE_ENTRIES, n * (n + m) / 10))
