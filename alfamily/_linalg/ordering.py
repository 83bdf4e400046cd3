"""The order in which to eliminate the unknowns of a Newton system: n variables, and then m rows.

With the rows first, LDLᵀ is Cholesky's method on H + diag + JᵀDJ, and needs no pivoting. Only a row
that would fill that matrix, as a sum over all the variables does, comes later.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix, identity, triu

from .._compiler.sparsity.colouring import Places
from .factors import minimum_degree

WORTH_THE_RISK = 10  # how many times less arithmetic a less stable order must take
MOST_PRODUCTS = 4e7  # in JᵀDJ. Each has its indices in a table


class Ordering(NamedTuple):
    first_rows: np.ndarray
    """Those that are condensed into the variables' block."""
    rest: np.ndarray
    """The other unknowns, by minimum degree. Row i is unknown n + i."""
    pattern: Places
    """Of the matrix that is left for them, by places in `rest`."""
    parents: np.ndarray
    """Its elimination tree."""


def elimination_order(hessian: Places, jacobian: Places, n: int, m: int) -> Ordering:
    places = np.hstack([hessian, (n + jacobian.rows, jacobian.columns)])
    lower = coo_matrix((np.ones(places.shape[1]), tuple(places)), (n + m, n + m))
    whole = csc_matrix(lower + lower.T + identity(n + m))
    lengths = np.bincount(jacobian.rows, minlength=m)

    def with_first(is_first: np.ndarray) -> tuple[Ordering, float]:
        first, rest = np.flatnonzero(is_first), np.r_[:n, n + np.flatnonzero(~is_first)]
        coupling = whole[:, n + first][rest]
        pattern = csc_matrix(whole[:, rest][rest] + coupling @ coupling.T)
        order, parents, arithmetic = minimum_degree(csc_matrix(triu(pattern)))
        places = Places(*np.argsort(order)[np.array(pattern.nonzero())])
        return Ordering(first, rest[order], places, parents), arithmetic

    sparsest, least = with_first(lengths == 0)
    longest = lengths.max(initial=0)
    while longest > 0:
        products = np.sum(lengths[lengths <= longest] ** 2.0)
        if products <= min(WORTH_THE_RISK * least, MOST_PRODUCTS):
            ordering, arithmetic = with_first(lengths <= longest)
            if products + arithmetic <= WORTH_THE_RISK * least:
                return ordering
        longest = lengths.max(initial=0, where=lengths <= longest // 2)
    return sparsest
