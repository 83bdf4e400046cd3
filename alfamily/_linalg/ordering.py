"""The order in which to eliminate the unknowns of a Newton system: n variables, and then m rows."""

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix, triu

from .._compiler.sparsity.colouring import Places
from .factors import minimum_degree

WORTH_THE_RISK = 10  # how many times less arithmetic a less stable order must take


def elimination_order(triangle: Places, n: int, m: int) -> np.ndarray:
    """The rows first and the variables by minimum degree, unless that fills the factor."""
    upper = csc_matrix(
        coo_matrix((np.ones(triangle.rows.size), triangle.transposed), (n + m, n + m))
    )
    order, arithmetic = minimum_degree(upper)
    rows = upper[:n, n:]
    in_rows = np.sum(np.diff(rows.indptr) ** 2.0)
    if in_rows > WORTH_THE_RISK * arithmetic:
        return order
    variables, condensed = minimum_degree(csc_matrix(triu(upper[:n, :n] + rows @ rows.T)))
    is_filled = in_rows + condensed > WORTH_THE_RISK * arithmetic
    return order if is_filled else np.r_[n + np.arange(m), variables]
