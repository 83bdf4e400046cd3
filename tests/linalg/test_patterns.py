"""A verdict must not depend on the sparsity pattern being right, or being found at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._evaluation.sparsity import Entries
from alfamily._linalg import pattern_check, sparse

N = 202


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def pairs(x):
    return x[::2] + 2 * x[1::2]


@pytest.fixture
def incomplete_pattern(monkeypatch):
    def without_the_last_entry(*given, analyse=sparse.analyse):
        found, hessian = analyse(*given)
        kept = Entries(found.rows[:-1], found.columns[:-1], lambda *a: found.evaluate(*a)[:-1])
        return kept, hessian

    monkeypatch.setattr(sparse, "analyse", without_the_last_entry)


@pytest.mark.usefixtures("incomplete_pattern")
def test_a_pattern_that_lacks_an_entry_is_not_used(dtype):
    solution = al.minimize(bowl, jnp.zeros(N), eq=pairs)
    assert solution.success and solution.stats.linear_algebra == "dense"
    assert_allclose(solution.x, np.tile([0.4, -0.2], N // 2), atol=1e-3)
    with pytest.warns(UserWarning, match="lacks entries"):
        al.minimize(bowl, jnp.zeros(N), eq=pairs, linear_algebra="sparse", max_steps=0)


@pytest.mark.usefixtures("incomplete_pattern")
def test_nor_does_it_give_a_success_if_it_passes_the_check(dtype, monkeypatch):
    monkeypatch.setattr(pattern_check.Products, "has_only", lambda *_: True)
    solution = al.minimize(bowl, jnp.zeros(N + 2), eq=lambda x: x[::2] + x[1::2] / 4)
    assert solution.stats.linear_algebra == "sparse" and not solution.success


def test_a_select_inside_a_checkpoint(dtype):
    @jax.checkpoint
    def rows(x):
        a, b = x[::2], x[1::2]
        return jnp.where(np.zeros(N // 2, bool), 2 * a, a) + jnp.where(b > -9, 2 * b, 0 * a)

    solution = al.minimize(bowl, jnp.ones(N), eq=rows)
    assert solution.success
    assert_allclose(solution.x, np.tile([0.4, -0.2], N // 2), atol=1e-3)


def test_an_operation_without_a_rule_takes_another_path(dtype):
    def f(x):
        return bowl(x) + jnp.sum(jnp.convolve(x[:2], jnp.ones(1)) ** 2)

    solution = al.minimize(f, jnp.zeros(N), eq=lambda x: x[-1] - 3)
    assert solution.success
    assert_allclose(solution.x, [0.5, 0.5, *np.ones(N - 3), 3], atol=1e-3)
