"""The sparse factorisation in plain JAX, against NumPy's dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from alfamily._compiler.sparsity.colouring import Places
from alfamily._linalg import multifrontal
from alfamily._linalg.dissection import dissect
from alfamily._linalg.levels import Levels
from alfamily._linalg.ordering import elimination_order

NO_PLACES = Places(np.zeros(0, int), np.zeros(0, int))


def band(n, width=2):
    return sp.diags_array([1.0] * width, offsets=range(1, width + 1), shape=(n, n))


def stages(count):
    """Three states and an input in each, as a control problem's condensed matrix has."""
    rows = sp.kron(sp.eye_array(count), np.ones((3, 4))) + sp.kron(band(count, 1), np.eye(3, 4))
    return rows.T @ rows


def tree(n):
    return sp.coo_array((np.ones(n - 1), (np.arange(1, n), np.arange(n - 1) // 2)), (n, n))


def arrow(n):
    return sp.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))


PATTERNS = {
    "stages": lambda _: stages(15),
    "grid": lambda _: sp.kronsum(band(8, 1), band(7, 1)),
    "pieces": lambda _: sp.block_diag([arrow(30), np.ones((15, 15)), sp.eye_array(20), tree(9)]),
    "random": lambda random: sp.random_array((50, 50), density=0.04, rng=random),
    "one": lambda _: sp.eye_array(1),
}


def analysed(pattern, random):
    """With its unknowns shuffled first. Also the places of one triangle."""
    n = pattern.shape[0]
    shuffled = Places(*random.permutation(n)[np.array((pattern + sp.eye_array(n)).nonzero())])
    both = Places(*np.unique(np.hstack([shuffled, shuffled.transposed]), axis=1))
    ordering = elimination_order(both, NO_PLACES, n, 0)
    triangle = ordering.pattern.where(ordering.pattern.rows >= ordering.pattern.columns)
    return Levels(dissect(ordering.pattern, ordering.parents), lambda: triangle), triangle


def symmetric(triangle, entries):
    lower = sp.coo_array((entries, triangle)).toarray()
    return lower + np.tril(lower, -1).T


def solver(levels, is_definite):
    def solve(entries, rhs):
        panels = multifrontal.factor(levels, is_definite, entries)
        return multifrontal.solve(levels, panels, rhs), multifrontal.negative_eigenvalues(panels)

    return solve


@pytest.mark.parametrize(
    "name", [k if k == "pieces" else pytest.param(k, marks=pytest.mark.slow) for k in PATTERNS]
)
def test_solutions_and_inertia_of_a_batch(name, dtype):
    """Each matrix is quasi-definite, and its rows differ in size by up to twelve digits."""
    random = np.random.default_rng(len(name))
    levels, (rows, columns) = analysed(PATTERNS[name](random), random)
    n, count = levels.slots.size, 4
    signs = np.where(random.random((count, n)) < np.linspace(0, 1, count)[:, None], -1, 1)
    entries = np.where(rows == columns, signs[:, rows] * 15, random.normal(size=(count, rows.size)))
    matrices = np.array([symmetric((rows, columns), own) for own in entries])
    rhs, units = random.normal(size=n), 10 ** random.uniform(-3, 3, n)
    expected = np.linalg.solve(matrices, rhs)
    negatives = np.sum(np.linalg.eigvalsh(matrices) < 0, axis=1)
    assert negatives[0] == 0 < negatives[-1]

    given = (entries * units[rows] * units[columns]).astype(dtype), (rhs * units).astype(dtype)
    for is_definite in (True, False):
        found, counted = jax.jit(jax.vmap(solver(levels, is_definite), (0, None)))(*given)
        has_factor = (negatives == 0) | (not is_definite)
        assert_allclose(counted, np.where(has_factor, negatives, np.nan))
        error = np.abs(np.asarray(found) * units - expected)[has_factor]
        assert found.dtype == dtype and error.max() < 100 * np.finfo(dtype).eps


@pytest.mark.slow
def test_the_gradient_of_a_solve(dtype):
    random = np.random.default_rng(0)
    levels, (rows, columns) = analysed(stages(8), random)
    entries = np.where(rows == columns, 15, random.normal(size=rows.size))
    rhs = random.normal(size=levels.slots.size)
    energy = lambda entries: solver(levels, True)(entries, rhs.astype(dtype))[0] @ rhs.astype(dtype)
    x = np.linalg.solve(symmetric((rows, columns), entries), rhs)
    expected = -np.where(rows == columns, 1, 2) * x[rows] * x[columns]
    found = jax.jit(jax.grad(energy))(jnp.asarray(entries, dtype))
    assert_allclose(found, expected, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("pattern", [band, stages, tree, arrow])
def test_the_levels_grow_with_the_logarithm_of_the_size_and_the_memory_with_the_size(pattern):
    few, many = (analysed(pattern(n), np.random.default_rng(0))[0] for n in (100, 6400))
    assert len(many.all) <= len(few.all) + 2 * 6
    assert many.front_entries <= 3 * 64 * few.front_entries


def test_only_the_rows_that_would_fill_the_matrix_come_late():
    n = 400
    jacobian = sp.vstack([band(n), np.ones((1, n)), sp.eye_array(n)])
    ordering = elimination_order(NO_PLACES, Places(*jacobian.nonzero()), n, 2 * n + 1)
    assert np.setdiff1d(range(2 * n + 1), ordering.first_rows).tolist() == [n]
    assert sorted(ordering.rest) == [*range(n), 2 * n]
