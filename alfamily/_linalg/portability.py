"""Replace a factorisation on the host, in code that is to run where there is no host to call."""

import warnings
from typing import Any

from .choice import MOST_DENSE_ENTRIES
from .interface import Algebra
from .matrix_free import MatrixFree
from .portable_sparse import PortableSparse
from .sparse_rows import SparseRows


def portable(algebra: Any) -> Algebra:
    """The same with no call to the host, for an algebra that makes one."""
    only_rows = isinstance(algebra, SparseRows)
    found = PortableSparse((algebra.first_order if only_rows else algebra).sparsity)
    if found.levels.front_entries <= MOST_DENSE_ENTRIES:
        return SparseRows(found) if only_rows else found
    warnings.warn(
        f"The sparse factorisation would take over {MOST_DENSE_ENTRIES:,.0f} numbers in XLA. "
        "The matrix_free path is taken instead.",
        stacklevel=2,
    )
    return MatrixFree()
