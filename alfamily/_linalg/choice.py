"""Choose dense, sparse or matrix-free linear algebra from a problem's size and structure."""

import importlib.util
import warnings
from contextlib import suppress

import jax
import jax.core
import numpy as np

from .._problem.problem import Problem
from .dense import Dense
from .interface import Algebra
from .matrix_free import MatrixFree
from .pattern_check import Products

NAMES = ("auto", "dense", "sparse", "matrix_free")
ALWAYS_DENSE = 200  # variables; up to here, finding the sparsity costs more than it saves
DENSE_WITH_A_MODEL = 500  # likewise, with no second derivatives to save
DENSE_IF_NOT_SPARSE = 3000  # variables
PREFERRED_DENSE_ENTRIES = 3e7  # in the Hessian and the Jacobian together
MOST_DENSE_ENTRIES = 2e8  # 1.6 GB in float64, of which a step holds several copies
MOST_SPARSE_ENTRIES = 2e7


class NoPatternError(Exception):
    """The sparse path cannot be taken."""


def choose_algebra(problem: Problem, name: str, factorises: bool, second_order: bool) -> Algebra:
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
        return _sparse_as_asked(problem, second_order, otherwise)
    if n <= (ALWAYS_DENSE if second_order or not factorises else DENSE_WITH_A_MODEL) and fits:
        return Dense()
    if not factorises:
        return MatrixFree()
    can_colour = not problem.nodes and (second_order or problem.functions.has_forward)
    if can_colour and _has_sparse_extra() and jax.default_backend() == "cpu":
        with jax.core.eval_context():  # the caller may be inside `jit`
            products = Products(problem, second_order)
            # The count with NaN is the safe one, where the analysis of a dense matrix would not
            # fit. A 1 sees the zeros of a constant matrix, as asdex does.
            found = n * products.entries_in_a_column(mark=1 if fits else np.nan)
            if found <= min(MOST_SPARSE_ENTRIES, entries / 10):
                with suppress(NoPatternError):
                    return _sparse(problem, second_order, products)
    return otherwise


def _has_sparse_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in ("asdex", "qdldl"))


def _sparse_as_asked(problem: Problem, second_order: bool, otherwise: Algebra) -> Algebra:
    if not _has_sparse_extra():
        raise ImportError('linear_algebra="sparse" needs the extra alfamily[sparse]. Install it.')
    if problem.nodes:
        raise ValueError('linear_algebra="sparse" does not take semi_infinite. Leave it "auto".')
    try:
        with jax.core.eval_context():
            return _sparse(problem, second_order, Products(problem, second_order))
    except NoPatternError as error:
        warnings.warn(f"{error} The {otherwise.name} path is taken instead.", stacklevel=8)
        return otherwise


def _sparse(problem: Problem, second_order: bool, products: Products) -> Algebra:
    try:
        from .sparse import Sparse

        algebra = Sparse(problem, second_order)
        is_complete = products.has_only(*algebra.places)
    except Exception as error:  # asdex has many ways to fail on an operation or a JAX that is new
        raise NoPatternError(f"The sparsity pattern cannot be found ({error!s:.200}).") from error
    if not is_complete:
        raise NoPatternError("The sparsity pattern that asdex found lacks entries.")
    return algebra
