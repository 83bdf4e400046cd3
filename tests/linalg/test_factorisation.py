"""The sparse factorisation on the host, against NumPy's dense one."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from alfamily._compiler.sparsity.colouring import Places
from alfamily._linalg import ldl
from tests.problems import ROOT


def solver(hessian, jacobian):
    in_hessian, in_jacobian = (Places(*np.nonzero(a)) for a in (hessian, jacobian))
    own = ldl.Factorisation(in_jacobian, in_hessian, *jacobian.shape[::-1])
    return lambda *given: own.solve(hessian[in_hessian], jacobian[in_jacobian], *given)


@pytest.mark.parametrize("heavy", [0, np.inf], ids=["supernodal", "plain"])
@pytest.mark.parametrize("seed", range(5))
def test_solutions_and_definiteness_from_any_thread(seed, heavy, monkeypatch):
    monkeypatch.setattr(ldl, "HEAVY", heavy)
    random, n, m = np.random.default_rng(seed), 40, 25
    hessian, jacobian = (random.normal(size=(k, n)) * (random.random((k, n)) < 0.1) for k in (n, m))
    hessian, rhs = hessian + hessian.T, random.normal(size=n + m)
    solve, least = (
        solver(hessian, jacobian),
        np.linalg.eigvalsh(hessian + 1e3 * jacobian.T @ jacobian)[0],
    )
    for margin in (0.01, -0.01, 1):
        diagonal = np.r_[np.full(n, margin - least), np.full(m, -1e-3)]
        with ThreadPoolExecutor(1) as thread:
            found, definite = thread.submit(solve, diagonal, rhs).result()
        assert definite == (margin > 0)
        if definite:
            matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]])
            assert_allclose(found, np.linalg.solve(matrix + np.diag(diagonal), rhs), rtol=1e-6)


def test_a_curvature_below_the_floor_of_the_pivots():
    solve = solver(np.zeros((2, 2)), np.array([[1.0, -1]]))
    found, definite = solve(np.array([1e-13, 1e-13, -1e-9]), np.array([1.0, 1, 0]))
    assert definite
    assert_allclose(found[:2], 1e13, rtol=1e-3)


def test_a_process_that_kept_a_pivoted_factor_ends_without_a_word():
    """The module is imported alone, since beside JAX it is not always freed at exit."""
    code = """
from scipy.sparse import identity
from _linalg.factors import Pivoted
kept = Pivoted("amd")
assert kept.factor(identity(3, format="csc")) == 3
"""
    home = ROOT / "alfamily"
    command = [sys.executable, "-c", code]
    ended = subprocess.run(command, capture_output=True, cwd=home, check=True, timeout=300)
    assert not ended.stderr
