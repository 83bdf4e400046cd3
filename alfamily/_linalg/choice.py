"""Choose dense, sparse or matrix-free linear algebra from a problem's size and structure."""

import warnings
from collections.abc import Callable

from .._problem.problem import Problem
from .._problem.tracing.sparsity import Sparsity
from .dense import Dense
from .interface import Algebra
from .matrix_free import MOST_EXACT_ROWS, MatrixFree
from .sparse import Sparse
from .sparse_rows import SparseRows

NAMES = ("auto", "dense", "sparse", "matrix_free")
ALWAYS_DENSE = 200  # variables; up to here, finding the sparsity costs more than it saves
DENSE_WITH_A_MODEL = 500  # likewise, with no second derivatives to save
DENSE_IF_COMPILED = 30  # likewise, beside compiling the whole solve
DENSE_IF_NOT_SPARSE = 3000  # variables; a Cholesky factorisation then takes 1e10 operations
PREFERRED_DENSE_ENTRIES = 3e7  # in the Hessian and the Jacobian together: 240 MB
MOST_DENSE_ENTRIES = 2e8  # 1.6 GB in float64, of which a step holds several copies
MOST_SPARSE_ENTRIES = 2e7  # with their indices and the factor, these take gigabytes


def choose_algebra(
    problem: Problem,
    name: str,
    factorises: bool,
    second_order: bool,
    is_for_xla: bool,
    find_pattern: Callable[[bool, float], Sparsity | None],
) -> tuple[Algebra, str]:
    """The algebra, and the reason for it.

    `find_pattern` takes whether the Hessian is wanted, and the most entries to allow.
    """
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
    asked = f'linear_algebra="{name}" asks for it'
    if name in ("dense", "matrix_free"):
        return Dense() if name == "dense" else MatrixFree(), asked

    fits = entries <= PREFERRED_DENSE_ENTRIES
    otherwise = Dense() if n <= DENSE_IF_NOT_SPARSE and fits else MatrixFree()
    if name == "sparse":
        if problem.nodes:
            raise ValueError(
                'linear_algebra="sparse" does not take semi_infinite. Leave it "auto".'
            )
        if (sparsity := find_pattern(second_order, MOST_SPARSE_ENTRIES)) is not None:
            return Sparse(sparsity), asked
        warnings.warn(
            f"The derivatives may have over {MOST_SPARSE_ENTRIES:,.0f} entries, too many for "
            f'linear_algebra="sparse". The {otherwise.name} path is taken instead.',
            stacklevel=8,
        )
        return otherwise, "the derivatives have too many non-zeros"
    few = ALWAYS_DENSE if second_order or not factorises else DENSE_WITH_A_MODEL
    if is_for_xla and second_order and factorises:
        few = DENSE_IF_COMPILED
    if n <= few and fits:
        return Dense(), f"there are at most {few} variables"
    if not factorises:
        return MatrixFree(), "the method factorises nothing"
    if problem.nodes:
        return otherwise, "the sparse path takes no semi-infinite constraint"
    most = min(MOST_SPARSE_ENTRIES, entries / 10)
    if (sparsity := find_pattern(second_order, most)) is not None:
        return Sparse(sparsity), "the derivatives are under a tenth full"
    may_help = second_order and m > MOST_EXACT_ROWS and isinstance(otherwise, MatrixFree)
    if may_help and (sparsity := find_pattern(False, min(most, n * m / 10))) is not None:
        return SparseRows(Sparse(sparsity)), "only the Jacobian is sparse"
    return otherwise, f"the derivatives may have over {most:,.0f} non-zeros"
