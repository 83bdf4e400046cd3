"""Native code gives what XLA gives, alone and in lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from alfamily._compiler.jaxpr.walk import every_equation
from alfamily._compiler.native.function import NativeFunction, multiplies_by_zero
from alfamily._compiler.native.graph import Unsuited
from alfamily._compiler.native.translation import TESTED
from alfamily._problem.arrays import scattered, when
from tests.compiler.functions import FUNCTIONS, SHAPES, given

LANES = 11  # no multiple of a register's


def place(v):
    """An index that differs from lane to lane, and may be out of range."""
    return jnp.round(3 * v[0]).astype(jnp.int32)


def nested_loops(a, v):
    def outer(now):
        first, second, count = now
        grown = lax.while_loop(lambda w: w @ w < 9 + count, lambda w: 1.5 * w + a[0] ** 2, first)
        return second, when(grown[0] > 0, lambda w: w / 4 - v, grown), count + 1

    return lax.while_loop(lambda now: now[2] < place(v), outer, (v, a[1], jnp.int32(0)))


CASES = {name: FUNCTIONS[name] for name in FUNCTIONS.keys() - {"complex", "solve"}} | {
    "the C library": lambda a, v: (
        [getattr(lax, name)(v) for name in "acosh asinh atanh cbrt erfc".split()],
        [jnp.abs(v) ** a[0], v**3.0, v**-1.0, jnp.round(2 * v), lax.pow(v, place(v))],
    ),
    "integers": lambda a, v: (
        [(k := (9 * v).astype(jnp.int32)) // 4, k % 3, abs(k), -k, jnp.sign(k), k.max(), ~k],
        [k.astype(jnp.uint32) >> 3, (1e30 * v).astype(jnp.int32), scattered(v, place(v))],
        [lax.select_n(jnp.clip(k, 0, 2), v, a[0], a[1]), k.astype(bool), v.astype(jnp.float32)],
    ),
    "running": lambda a, v: (a.cumsum(1), lax.cumprod(a, 0, reverse=True), jnp.argmin(a, 0)),
    "moves": lambda a, v: (
        lax.pad(a, v[0], [(-1, 2, 1), (1, -2, 0)]),
        lax.reshape(a, (2, 6), (1, 0)),
        lax.optimization_barrier((a, v)),
    ),
    "unknown indices": lambda a, v: (
        [v[k := place(v)], a[k, k - 1], a.at[k].get(mode="fill"), v[jnp.stack([k, 1 - k])]],
        [a.at[k].set(v), a.at[:, k].add(v[:3]), v.at[jnp.stack([k, k])].add(a[0, :2], mode="clip")],
        [lax.dynamic_slice(a, (k, k), (2, 2)), lax.dynamic_update_slice(v, a[0, :2], (k,))],
    ),
    "nested loops": nested_loops,
    "branches": lambda a, v: (
        lax.switch(place(v), [jnp.sin, lambda w: w, lambda w: nested_loops(a, w)[0]], v),
        lax.scan(lambda c, row: (c * row, c), v, a, reverse=True),
    ),
    "triangles": lambda a, v: [
        jax.scipy.linalg.solve_triangular(a.T @ a + 9 * jnp.eye(4), a.T, trans=trans, lower=lower)
        for trans in (0, 1)
        for lower in (False, True)
    ],
}


def native(function, *example, most=100_000, in_lanes=True):
    made = NativeFunction(function, example, example[0].dtype, most, True, in_lanes)
    made.keep_for_good()  # JAX returns before a call has ended
    return made


@pytest.mark.parametrize("name", sorted(CASES))
def test_it_agrees_with_xla(name, dtype):
    rows = [np.moveaxis(a, -1, 0) for a in given(LANES, dtype)]
    first, expected = [a[0] for a in rows], jax.jit(jax.vmap(CASES[name]))(*rows)
    function, close = native(CASES[name], *first), 1000 * np.finfo(dtype).eps

    def check(ours, theirs):
        assert ours.dtype == theirs.dtype
        own = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        assert_allclose(ours, theirs, rtol=max(close, own) if own else 0, atol=close, strict=True)

    jax.tree.map(check, jax.jit(jax.vmap(function))(*rows), expected)
    alone = native(CASES[name], *first, in_lanes=False)
    jax.tree.map(check, jax.jit(alone)(*first), jax.tree.map(lambda a: a[0], expected))


def test_every_operation_on_the_tested_list_is_among_those_cases():
    programs = (jax.make_jaxpr(f)(*map(np.ones, SHAPES)).jaxpr for f in CASES.values())
    assert TESTED - {e.primitive.name for p in programs for e in every_equation(p)} == set()


def test_nan_and_infinity_pass_through_as_in_xla(dtype):
    def function(a, b):
        both = jnp.stack([a, b])
        extremes = [both.max(), both.min(), jnp.maximum(a, 0), jnp.minimum(1, a), both.argmax()]
        return [*extremes, a < b, a >= b, a != b, jnp.sign(a), jnp.isfinite(a), a.astype(jnp.int32)]

    pairs = [
        a.ravel() for a in np.meshgrid(*[np.array([np.nan, np.inf, -np.inf, 0, 2], dtype)] * 2)
    ]
    ours = jax.jit(jax.vmap(native(function, pairs[0][0], pairs[1][0])))(*pairs)
    jax.tree.map(assert_array_equal, ours, jax.vmap(function)(*pairs))


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_are_right_to_two_units_in_the_last_place(name, dtype):
    info, random = np.finfo(dtype), np.random.default_rng(0)
    exponents = random.uniform(np.log(info.tiny) + 1, np.log(info.max), 20_000)
    near_one = random.normal(size=20_000) * 10 ** random.uniform(-9, 0, 20_000)
    x = np.r_[exponents, near_one]
    ends = [0, -1, 1, np.inf, -np.inf, np.nan, info.max, -info.max, info.tiny]
    x = np.r_[x if name == "exp" else np.exp(x), ends].astype(dtype)
    ours = jax.jit(jax.vmap(native(getattr(jnp, name), x[0])))(x)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
    is_finite = np.isfinite(expected)
    assert_array_equal(ours[~is_finite], expected[~is_finite])
    assert_array_max_ulp(ours[is_finite], expected[is_finite], maxulp=2)


def test_shared_and_nested_rows():
    a, v = (np.moveaxis(each, -1, 0) for each in given(5))
    function = native(nested_loops, a[0], v[0])
    for rows in (a, a[:1], a[:0]):
        ours, expected = (
            jax.jit(jax.vmap(jax.vmap(f, (None, 0)), (0, None)))(rows, v)
            for f in (function, nested_loops)
        )
        jax.tree.map(lambda p, q: assert_allclose(p, q, rtol=1e-12, strict=True), ours, expected)


def test_a_banded_matrix_costs_only_its_band():
    def solve(v):
        matrix = jnp.diag(4 + v**2) + jnp.diag(jnp.sin(v[1:]), 1) + jnp.diag(jnp.sin(v[1:]), -1)
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), v)

    v = np.linspace(-1, 1, 50)  # a dense factor would take 40,000 operations
    assert_allclose(jax.jit(native(solve, v, most=10_000))(v), solve(v), atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [jnp.sort, lambda v: jnp.exp(1j * v), lambda v: 7 // place(v), lambda v: jnp.outer(v, v + 1)],
    ids=["no rule", "complex", "may trap", "too large"],
)
def test_what_it_cannot_do_is_refused(function):
    with pytest.raises(Unsuited):
        native(function, np.ones(100), most=2000)


def test_a_product_with_a_constant_zero_is_noticed():
    example = (np.ones(3),)
    assert multiplies_by_zero(lambda v: jnp.eye(3) @ jnp.log(v), example, 1000)
    assert multiplies_by_zero(lambda v: jnp.arange(3) * jnp.log(v), example, 1000)
    assert not multiplies_by_zero(lambda v: jnp.pad(v, 1).sum() * jnp.log(v), example, 1000)
