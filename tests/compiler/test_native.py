"""Native code gives what XLA gives, alone and in lanes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from alfamily._compiler.core.interface import Unsuited
from alfamily._compiler.native import ldl
from alfamily._compiler.native.cpu.renderer import Cpu
from alfamily._compiler.native.function import Form, NativeFunction, multiplies_by_zero
from alfamily._problem.arrays import scattered, when
from tests.compiler.functions import FUNCTIONS, given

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


CASES = {name: FUNCTIONS[name] for name in FUNCTIONS.keys() - {"complex"}} | {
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
    "loops under vmap": lambda a, v: jax.vmap(nested_loops, (None, 0))(a, jnp.vstack([a, v])),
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


def native(function, *example, most=100_000, has_loops=False, in_lanes=True):
    made = NativeFunction.of(
        function, example, Form(Cpu(example[0].dtype, in_lanes), most, has_loops), True
    )
    made.keep_for_good()  # JAX returns before a call has ended
    return made


def assert_agrees_with_xla(function, rows, **form):
    first, expected = [a[0] for a in rows], jax.jit(jax.vmap(function))(*rows)
    close = 1000 * np.finfo(rows[0].dtype).eps

    def check(ours, theirs):
        assert ours.dtype == theirs.dtype
        own = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        assert_allclose(ours, theirs, rtol=max(close, own) if own else 0, atol=close, strict=True)

    for in_lanes in (True, False):
        made = native(function, *first, in_lanes=in_lanes, **form)
        jax.tree.map(check, jax.jit(jax.vmap(made))(*rows), expected)


@pytest.mark.parametrize("has_loops", [False, True])
@pytest.mark.parametrize("name", sorted(CASES))
def test_it_agrees_with_xla(name, has_loops, dtype):
    rows = [np.moveaxis(a, -1, 0) for a in given(LANES, dtype)]
    assert_agrees_with_xla(CASES[name], rows, has_loops=has_loops)


def stages(a, v):
    """A model for each stage, as in control, and its derivatives along a few directions."""

    def rates(x):
        mass = jnp.eye(2) * (3 + jnp.cos(x[0])) + jnp.sin(x[1]) * np.array(
            [[0, 1], [1, 0]], a.dtype
        )
        return jnp.concatenate([x[2:4], jnp.linalg.solve(mass, x[:2]), jnp.tanh(x[4:])])

    def lagrangian(a):
        return jnp.sum(v[1:, None] * (a[1:] - a[:-1] - jax.vmap(rates)(a[:-1])))

    return jax.vmap(lambda k: jax.jvp(jax.grad(lagrangian), (a,), (a**k,))[1])(jnp.arange(5))


def energy(points):
    """Its Hessian is dense, and its terms are small."""
    i, j = np.triu_indices(len(points), 1)
    gaps = (points[i] - points[j]) @ jnp.eye(3, dtype=points.dtype)[::-1]
    return jnp.sum(1 / (1 + jnp.sum(gaps**2, axis=1))) + jnp.sum(
        jnp.stack([points.T, points.T**2]) ** 2
    )


def simulation(a, v):
    def advance(x, given):
        x = when(x[0] > 0, jnp.sin, x[::-1] / 2 + given[0] * given[1])
        return x, (x, x @ x, x[:0], x > 0)

    def total(a):
        return lax.scan(lambda x, row: (jnp.cos(x + row), x), a[0], a)[1].sum()

    return [lax.scan(advance, a[0], (a, v), reverse=flag) for flag in (False, True)], jax.grad(
        total
    )(a)


def factors(a, v):
    square = a.T @ a / len(a) + jnp.eye(a.shape[1], dtype=a.dtype)
    skew = square[::-1] + a[:1] / 10  # it needs pivots
    return [
        jnp.linalg.cholesky(jnp.stack([square, -square])),
        [jnp.linalg.solve(skew, a.T), jnp.linalg.inv(skew), jnp.linalg.slogdet(skew)],
        [lax.linalg.lu(a), lax.linalg.lu(a.T), jnp.linalg.det(jnp.zeros_like(square))],
    ]


LONG_CASES = {
    "stages": stages,
    "pairs": lambda a, v: jax.hessian(energy)(a[:, :3]),
    "simulation": simulation,
    "factors": factors,
    "reductions": lambda a, v: (
        [f(b, axis) for f in (jnp.sum, jnp.max, jnp.argmin) for b in (a, a.T) for axis in (0, 1)],
        [a.sum(), a.min(), jnp.any(a > 2), jnp.all(a > -2, 0), jnp.max(jnp.r_[v, 0, a[0], v[3:]])],
    ),
    "products": lambda a, v: (
        [v @ a, a @ a.T, a.T @ a, v @ v],
        [jnp.einsum("bik,bkj->bij", b := v[:, None, None] * a[None, :5, :4], b.mT)],
    ),
    "ordering": lambda a, v: (
        [jnp.sort(a, 0), jnp.argsort(jnp.round(v)), lax.top_k(jnp.round(a), 4), jnp.median(v)],
        [jnp.cumsum(a, 0), lax.cummax(v, reverse=True), jnp.interp(a, jnp.sort(v), v)],
    ),
    "indices": lambda a, v: (
        [v[k := np.arange(60) ** 2 % len(v)], v.at[k].add(a.ravel()[:60]), a.at[k].max(v[k, None])],
        [
            a[k := (9 * v).astype(jnp.int32)],
            v.at[k].add(v),
            k // jnp.roll(k, 1),
            k % jnp.roll(k, 1),
        ],
        [lax.dynamic_update_slice(a, a[:9, :2], (k[0], k[1])), jnp.diag(a), jnp.diag(v)],
    ),
    "what JAX lowers in several ways": lambda a, v: (
        [jax.grad(lambda v: jnp.tanh(v) @ jnp.polyval(a[0], v / 3))(v), jnp.log2(v), jnp.sinh(v)],
        [jax.checkpoint(jnp.sin)(a), jnp.copysign(v, v[::-1]), jnp.empty(9).at[:].set(v[:9])],
    ),
}


@pytest.mark.parametrize("name", LONG_CASES)
@pytest.mark.slow
def test_loops_over_long_axes_agree_with_xla(name, dtype):
    random = np.random.default_rng(0)
    rows = [random.normal(size=(LANES, *shape)).astype(dtype) for shape in [(21, 10), (21,)]]
    assert_agrees_with_xla(LONG_CASES[name], rows, has_loops=True)


@pytest.mark.slow
def test_the_code_does_not_grow_with_the_arrays():
    for size in (40, 4000):
        a, v = np.ones((size, 6)), np.ones(size)
        native(lambda a, v: (stages(a, v), simulation(a, v)), a, v, most=6000, has_loops=True)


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


@pytest.mark.parametrize(("name", "most"), [("sin", 2), ("cos", 2), ("tan", 4)])
def test_the_circular_functions_are_right_to_a_few_units_in_the_last_place(name, most, dtype):
    random = np.random.default_rng(0)
    sizes = random.normal(size=40_000) * 10 ** random.uniform(-9, 9, 40_000)
    x = np.r_[sizes, np.pi / 2 * random.integers(0, 10**6, 10_000), 0, 1e30].astype(dtype)
    function = jax.jit(jax.vmap(native(getattr(jnp, name), x[0])))
    assert_array_max_ulp(
        function(x), getattr(np, name)(x.astype(np.longdouble)).astype(dtype), most
    )
    assert np.isnan(function(np.array([np.inf, np.nan], dtype))).all()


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


def test_zeros_cost_nothing_where_it_is_written_out():
    def product(v):
        return (banded := jnp.diag(v) + jnp.diag(jnp.sin(v[1:]), 1)) @ banded

    v = np.linspace(-1, 1, 12)  # a dense product would take 3,400 operations
    assert_allclose(jax.jit(native(product, v, most=400))(v), product(v), atol=1e-12)


@pytest.mark.parametrize("in_lanes", [False, True])
@pytest.mark.parametrize("shape", [(5, 37), (37, 37), (42, 9)])
def test_products_in_tiles(shape, in_lanes, dtype):
    def products(a, v, w):
        def in_a_loop(v, _):  # here a matrix that lies the wrong way is copied
            return jnp.sin(w @ a + v), (a @ v, jnp.max(jnp.abs(a * v[None]), axis=1))

        stack = jnp.stack([a, 2 * a, a * a, -a])
        return (
            [a.T @ (w[:, None] * a), a @ a.T, stack @ a.T, stack @ stack.mT, a[:, ::-2] @ v[::-2]],
            [jnp.sum(a * w[:, None], axis=0), jnp.max(jnp.abs(a * w[:, None]), axis=0)],
            [jax.jacfwd(lambda u: a @ (v * u))(v), jax.jacrev(lambda u: w * (a @ u))(v)],
            lax.scan(in_a_loop, v, length=5),
        )

    random = np.random.default_rng(2)
    sizes = shape, shape[1:], shape[:1]
    inputs = [random.normal(size=(LANES, *size)).astype(dtype) for size in sizes]
    inputs[0][0, 2, 3] = np.nan
    function = native(products, *(a[0] for a in inputs), has_loops=True, in_lanes=in_lanes)
    found, expected = (jax.jit(jax.vmap(f))(*inputs) for f in (function, products))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours[1:], theirs[1:], atol=2000 * np.finfo(dtype).eps)
    assert_array_equal(np.isnan(found[1][1][0]), np.arange(shape[1]) == 3)


@pytest.mark.parametrize("density", [0.03, 0.2, 1])
@pytest.mark.parametrize("in_lanes", [False, True])
def test_the_sparse_factorisation_solves_and_gives_the_inertia(density, in_lanes, dtype):
    random, size = np.random.default_rng(1), 45
    rows, columns = np.nonzero(
        np.tril(random.random((size, size)) < density) | np.eye(size, dtype=bool)
    )
    matrices = np.zeros((LANES, size, size), dtype)
    matrices[:, rows, columns] = random.normal(size=(LANES, rows.size))
    matrices += matrices.mT + np.eye(size) * random.choice([-30, 30], (LANES, 1, size))
    elimination = ldl.Elimination(rows, columns, random.permutation(size))
    entries, rhs = matrices[:, rows, columns], random.normal(size=(LANES, size)).astype(dtype)
    entries[-1, 3] = np.nan
    function = native(
        partial(ldl.solve, elimination), entries[0], rhs[0], has_loops=True, in_lanes=in_lanes
    )
    found, pivots = jax.jit(jax.vmap(function))(entries, rhs)
    expected = np.linalg.solve(matrices.astype(float), rhs[..., None])[..., 0]
    assert_allclose(found[:-1], expected[:-1], atol=10 * np.finfo(dtype).eps)
    assert_array_equal(np.sum(pivots > 0, 1)[:-1], np.sum(np.linalg.eigvalsh(matrices) > 0, 1)[:-1])
    assert np.isnan(pivots[-1]).any()


@pytest.mark.parametrize(
    "function",
    [jax.scipy.special.gammaln, lambda v: jnp.exp(1j * v), lambda v: jnp.outer(v, v + 1)],
    ids=["no rule", "complex", "too large"],
)
def test_what_it_cannot_do_is_refused(function):
    with pytest.raises(Unsuited):
        native(function, np.ones(100), most=2000)


def test_a_product_with_a_constant_zero_is_noticed():
    example = (np.ones(3),), Form(Cpu(np.dtype(float), in_lanes=False), 1000, has_loops=False)
    assert multiplies_by_zero(lambda v: jnp.eye(3) @ jnp.log(v), *example)
    assert multiplies_by_zero(lambda v: jnp.arange(3) * jnp.log(v), *example)
    assert not multiplies_by_zero(lambda v: jnp.pad(v, 1).sum() * jnp.log(v), *example)
