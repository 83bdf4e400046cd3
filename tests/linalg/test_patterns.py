"""Which pattern a solve gets, and that a verdict does not depend on its being right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._linalg import choice
from alfamily._problem.tracing import sparsity

N = 202


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def test_a_pattern_that_lacks_an_entry_gives_no_wrong_answer(dtype, monkeypatch):
    def without_the_last_entry(*given, pattern=sparsity.pattern):
        return tuple(a[:-1] for a in pattern(*given))

    monkeypatch.setattr(sparsity, "pattern", without_the_last_entry)
    solution = al.minimize(bowl, jnp.zeros(N + 2), eq=lambda x: x[::2] + x[1::2] / 4)
    assert solution.stats.linear_algebra == "sparse"
    answer = np.tile(1 - np.array([1, 0.25]) * 20 / 17, N // 2 + 1)
    assert not solution.success or np.allclose(solution.x, answer, rtol=solution.tol, atol=0)


def paired(x, order):
    return x[order[::2]] + 2 * x[order[1::2]]


def as_matrix(order):
    places = np.c_[np.arange(N) // 2, order]
    return BCOO((jnp.tile(jnp.array([1.0, 2]), N // 2), places), shape=(N // 2, N))


def answer(order):
    return np.tile([0.4, -0.2], N // 2)[np.argsort(order)]


ORDERS = np.array([np.random.default_rng(seed).permutation(N) for seed in range(2)])


@pytest.mark.parametrize(
    ("rows", "stored"),
    [(paired, np.asarray), (lambda x, A: A @ x, as_matrix)],
    ids=["index", "BCOO"],
)
@pytest.mark.slow
def test_indices_in_args_give_the_pattern_and_may_change(dtype, rows, stored):
    for order in ORDERS:
        solution = al.minimize(lambda x, _: bowl(x), jnp.zeros(N), eq=rows, args=(stored(order),))
        assert solution.success and solution.stats.linear_algebra == "sparse"
        assert_allclose(solution.x, answer(order), atol=1e-3)


def test_indices_that_a_sweep_varies_give_no_pattern():
    def f(x, _):
        return bowl(x)

    found = al.sweep(f, jnp.zeros(N), eq=paired, args=(ORDERS,), compile="functions")
    assert found.stats.linear_algebra == "dense"
    assert_allclose(found.x, list(map(answer, ORDERS)), atol=1e-6)
    assert (
        al.minimize(f, jnp.zeros(N), eq=paired, args=(ORDERS[0],)).stats.linear_algebra == "sparse"
    )


def test_too_many_entries_for_the_sparse_path_give_a_warning(monkeypatch):
    monkeypatch.setattr(choice, "MOST_SPARSE_ENTRIES", 1000)
    with pytest.warns(UserWarning, match="dense path is taken") as caught:
        solution = al.minimize(lambda x: bowl(x) ** 2, jnp.zeros(N), linear_algebra="sparse")
    assert solution.stats.linear_algebra == "dense" and caught[0].filename == __file__


def test_a_select_inside_a_checkpoint(dtype):
    @jax.checkpoint
    def rows(x):
        a, b = x[::2], x[1::2]
        return jnp.where(np.zeros(N // 2, bool), 2 * a, a) + jnp.where(b > -9, 2 * b, 0 * a)

    solution = al.minimize(bowl, jnp.ones(N), eq=rows)
    assert solution.success
    assert_allclose(solution.x, np.tile([0.4, -0.2], N // 2), atol=1e-3)


def test_a_function_with_only_reverse_mode():
    @jax.custom_vjp
    def twice(x):
        return jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="expand_dims")

    twice.defvjp(lambda x: (twice(x), None), lambda _, w: (2 * w,))
    solution = al.minimize(
        bowl, jnp.zeros(N), eq=lambda x: x[::2] + twice(x[1::2]), linear_algebra="sparse"
    )
    assert solution.success and solution.stats.linear_algebra == "sparse"
    assert_allclose(solution.x, answer(np.arange(N)), atol=1e-6)
