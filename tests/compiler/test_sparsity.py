"""Patterns against the dense derivatives from autodiff, at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from alfamily._compiler.sparsity import flow
from alfamily._compiler.sparsity.sets import TooDense

N = 12
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(5, N)) * (RANDOM.random((5, N)) < 0.3)
PADDED, BY_ROWS = BCOO.fromdense(MATRIX, nse=30), BCSR.fromdense(MATRIX)
INDEX = np.array([3, 3, 0, 11, 7])


@jax.custom_jvp
def reversed_slope(x):
    return x


reversed_slope.defjvp(lambda primals, tangents: (primals[0], tangents[0][::-1]))


def row_by_row(x):
    def write(k, rows):
        return rows.at[k].set(x[k] * x[k + 1])

    return lax.fori_loop(0, N - 1, write, jnp.zeros(N - 1))


def blocks(x):
    matrices = jnp.eye(2)[None] * 9 + x[:8].reshape(2, 2, 2)
    return jax.vmap(jnp.linalg.solve)(matrices, x[8:].reshape(2, 2))


EXACT = {
    "slices": lambda x: x[1:] * jnp.sin(x[:-1]),
    "moves": lambda x: jnp.pad(jnp.tile(jnp.roll(x, 2).reshape(3, 4).T[::-1], (1, 2)), 1) ** 2,
    "cut by a pad": lambda x: lax.pad(x, x[0], [(-2, 1, 1)]),
    "joins": lambda x: jnp.stack(jnp.split(jnp.concatenate([x, jnp.ones(2)]), 2)) / (x[0] + 9),
    "sums": lambda x: jnp.sum(x.reshape(2, 3, 2) ** 2, (0, 2)),
    "gather": lambda x: x[INDEX] * x[(jnp.arange(5) * 5) % N],
    "gather outside": lambda x: x.at[INDEX + 2].get(mode="fill", fill_value=2.0) * x[:5],
    "scatter": lambda x: x.at[jnp.array([1, 40, 5])].set(x[:3] ** 2),
    "segments": lambda x: jax.ops.segment_sum(x[:5] ** 2, INDEX, N),
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [20], [3]) ** 2, [1]),
    "mask": lambda x: jnp.where(jnp.arange(N) % 2 == 0, x, x[::-1]) * (np.arange(N) > 2),
    "branch": lambda x: jnp.where(x > 0, x**2, x[::-1]),
    "matrix": lambda x: jnp.tanh(MATRIX @ x),
    "batched product": lambda x: jnp.einsum(
        "bij,bj->ib", x[:8].reshape(2, 2, 2), x[8:].reshape(2, 2)
    ),
    "matrix on the right": lambda x: x.reshape(3, 4) @ MATRIX[:4, :6],
    "BCOO": lambda x: (PADDED @ x) ** 2,
    "BCOO on the right": lambda x: x[:10].reshape(2, 5) @ PADDED,
    "BCOO's entries": lambda x: BCOO((x[:5], np.c_[np.arange(5), INDEX]), shape=(5, N)) @ x,
    "BCSR": lambda x: BY_ROWS @ x,
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, 2, 3]), "same") ** 2,
    "strided convolution": lambda x: lax.conv_general_dilated(
        x.reshape(1, 1, 3, 4), jnp.ones((2, 1, 2, 2)), (1, 2), ((1, 0), (2, 1)), (2, 1), (1, 2)
    ),
    "pooling": lambda x: lax.reduce_window(x**2, 0.0, lax.add, (3,), (2,), "SAME"),
    "fft": lambda x: jnp.abs(jnp.fft.rfft(x.reshape(4, 3))),
    "solves": blocks,
    "custom rule": lambda x: reversed_slope(x) + lax.stop_gradient(x.sum()),
    "checkpoint": jax.checkpoint(lambda x: jnp.exp(x[::2] * x[1::2])),
    "map": lambda x: lax.map(lambda pair: pair.prod() * x[0], x.reshape(6, 2)),
    "scan": lambda x: lax.scan(lambda last, own: (own, last * own), 1.0, x, reverse=True)[1],
    "row by row": row_by_row,
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x),
}
SAFE = {
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4), 1),
    "sort": lambda x: jnp.sort(x.reshape(3, 4)),
    "read at a found place": lambda x: lax.dynamic_slice(x, [jnp.argmax(x[:4])], [2]) ** 2,
    "write at a found place": lambda x: x.at[jnp.argsort(x)[:2]].set(x[:2] ** 2),
    "window at a found place": lambda x: lax.dynamic_update_slice(x, x[:2], [jnp.argmin(x)]),
    "written twice": lambda x: x.at[INDEX].set(x[5:10] ** 2),
    "rounded index": lambda x: x[(jnp.linspace(0, 1, N) * 11).astype(int)],
    "no rule": lambda x: lax.reduce_window(x, -np.inf, lax.max, (3,), (1,), "VALID"),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(x.reshape(3, 2, 2)),
}


def flat(function):
    return lambda x: function(x).ravel()


def with_slope(function):
    """Its derivative has the function's Hessian, from reverse mode's own operations."""
    return jax.grad(lambda x: jnp.sum(jnp.cos(function(x))))


def found(function, most=np.inf):
    x = jnp.zeros(N)
    program = jax.make_jaxpr(lambda v, x: jax.jvp(function, (x,), (v,))[1])(x, x)
    marks = np.zeros((program.out_avals[0].size, N), bool)
    marks[flow.pattern(program, [None], most)] = True
    return marks


def seen(function):
    jacobian, random = jax.jit(jax.jacfwd(function)), np.random.default_rng(1)
    return np.any([jacobian(random.normal(size=N)) != 0 for _ in range(30)], axis=0)


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_exact(name):
    np.testing.assert_array_equal(found(flat(EXACT[name])), seen(flat(EXACT[name])))


@pytest.mark.parametrize("name", SAFE)
def test_the_pattern_lacks_nothing(name):
    assert np.all(found(flat(SAFE[name])) >= seen(flat(SAFE[name])))


@pytest.mark.parametrize("name", [name for name in EXACT | SAFE if name != "BCSR"])
@pytest.mark.slow
def test_nor_does_the_hessians(name):
    slope = with_slope((EXACT | SAFE)[name])
    marks, entries = found(slope), seen(slope)
    assert np.all(marks >= entries)
    assert name in SAFE or entries.all() or not marks.all()


@pytest.mark.parametrize("seed", range(10))
def test_random_compositions(dtype, seed):
    steps = [name for name in EXACT | SAFE if name.split()[0] not in ("BCOO", "BCSR")]
    chosen = np.random.default_rng(seed).choice(steps, 3)

    def function(x):
        for name in chosen:
            x = jnp.resize((EXACT | SAFE)[name](x), N)
        return x

    assert np.all(found(function) >= seen(function))


def test_a_loop_of_unknown_length():
    def function(x):
        def turn(now):
            return now[0] + 1, jnp.roll(now[1], 1, axis=1)

        return lax.while_loop(lambda now: now[0] < x[0], turn, (-2.0, x.reshape(4, 3)))[1].ravel()

    np.testing.assert_array_equal(found(function), np.kron(np.eye(4), np.ones((3, 3))))


@pytest.mark.parametrize("passes", [1, 30])
@pytest.mark.parametrize("name", ["scan", "row by row"])
def test_a_loop_that_is_too_long_to_follow(name, passes, monkeypatch):
    monkeypatch.setattr(flow, "MOST_UNROLLED", 0)
    monkeypatch.setattr(flow, "MOST_PASSES", passes)
    for function in (EXACT[name], with_slope(EXACT[name])):
        assert np.all(found(function) >= seen(function))


def test_a_simulation_is_not_followed_to_its_end(monkeypatch):
    def states(x):
        return lax.scan(lambda z, u: (jnp.sin(z + u),) * 2, 0.0, jnp.repeat(x[:10], 4))[1]

    monkeypatch.setattr(flow, "TRIAL", 40)
    np.testing.assert_array_equal(found(states), seen(states))
    monkeypatch.undo()
    np.testing.assert_array_equal(found(states), np.tile(np.arange(N) < 10, (40, 1)))


def test_a_tangent_that_is_written_to_memory_counts_as_dense():
    def function(x):
        memory = jax.new_ref(0 * x)
        memory[...] = x[::-1]
        return memory[...]

    with pytest.raises(TooDense):
        found(function)


def test_too_many_entries():
    with pytest.raises(TooDense):
        found(lambda x: x * x.sum(), most=N * N - 1)
