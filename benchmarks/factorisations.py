"""QDLDL beside SciPy's SuperLU, on the primal-dual matrices of two kinds of sparse problem."""

import timeit

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def compare(name: str, jacobian: sp.sparray) -> None:
    m, n = jacobian.shape
    matrix = sp.block_array(
        [[sp.eye_array(n), jacobian.T], [jacobian, -1e-6 * sp.eye_array(m)]], format="csc"
    )
    upper = sp.csc_matrix(sp.triu(matrix))
    solver = qdldl.Solver(upper, upper=True)
    ours = min(
        timeit.repeat(
            lambda: (solver.update(upper, upper=True), solver.factors()), number=1, repeat=3
        )
    )
    theirs = min(timeit.repeat(lambda: splu(matrix), number=1, repeat=3))
    print(
        f"{name}: QDLDL {1e3 * ours:.1f} ms with the pivots' signs, "
        f"SuperLU {1e3 * theirs:.1f} ms without"
    )


if __name__ == "__main__":
    chain = sp.diags_array([1.0, -1.0, 0.1], offsets=[0, 1, 5000], shape=(4999, 10_000))
    compare("a chain of 10,000 variables", chain)
    compare("the same with a dense row", sp.vstack([chain, np.ones((1, 10_000))]))
