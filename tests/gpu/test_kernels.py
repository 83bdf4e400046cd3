"""A kernel of each shape gives what XLA gives on the CPU."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from alfamily._compiler.native import ldl
from alfamily._compiler.native.cuda import team, thread
from alfamily._compiler.native.cuda.renderer import Team, Thread
from alfamily._compiler.native.function import Form, NativeFunction
from tests.compiler.functions import given
from tests.compiler.test_native import CASES, LANES, LONG_CASES, nested_loops
from tests.compiler.test_random_programs import assert_native_code_agrees, by_jax, program  # noqa: F401

THREAD = Form(Thread(None), 10**6, has_loops=False)
# Three workers divide nothing evenly.
TEAMS = [
    Form(Team(None, 1, 3, 64, 2**30), 10**6, True),
    Form(Team(None, 4, 8, 64, 2**30), 10**6, True),
]
SHAPES = pytest.mark.parametrize("form", [THREAD, *TEAMS], ids=["thread", "1x3", "4x8"])


def on_rows(function, form, *rows):
    return jax.jit(jax.vmap(NativeFunction.of(function, tuple(a[0] for a in rows), form, True)))(
        *rows
    )


def assert_agrees(machine, function, forms, rows):
    with jax.default_device(machine.cpu):  # under vmap, JAX 0.10 gets a Hessian here wrong
        each = list(map(jax.jit(function), *rows))
    expected = jax.tree.map(lambda *own: np.stack(own), *each)
    close = 1000 * np.finfo(rows[0].dtype).eps

    def check(ours, theirs):
        own = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        rtol = max(close, 4 * own) if own else 0
        assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=rtol, atol=close, strict=True)

    for form in forms:
        jax.tree.map(check, on_rows(function, form, *rows), expected)


QUICK = ("the C library", "unknown indices", "branches", "loops under vmap")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in sorted(CASES)],
)
def test_short_arrays(name, machine, dtype):
    rows = [np.moveaxis(a, -1, 0) for a in given(LANES, dtype)]
    assert_agrees(machine, CASES[name], [THREAD, TEAMS[1]], rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG_CASES)
def test_long_arrays(name, machine, dtype):
    random = np.random.default_rng(0)
    rows = [random.normal(size=(5, *shape)).astype(dtype) for shape in [(21, 10), (21,)]]
    assert_agrees(machine, LONG_CASES[name], TEAMS, rows)


@pytest.mark.slow
def test_random_programs(program, machine):  # noqa: F811
    assert_native_code_agrees(program, [THREAD, *TEAMS], *by_jax(program, machine.cpu))


def test_a_thread_whose_sweeps_are_functions(machine, monkeypatch):
    monkeypatch.setattr(thread, "LONGEST_BLOCK", 8)
    monkeypatch.setattr(Thread, "longest_block", 8)
    rows = [np.moveaxis(a, -1, 0) for a in given(LANES)]
    assert_agrees(
        machine, lambda *a: (nested_loops(*a), CASES["unknown indices"](*a)), [THREAD], rows
    )
    assert machine.launches[-1][0].text.count("define internal void @part") > 10


@pytest.mark.parametrize("form", TEAMS, ids=["1x3", "4x8"])
def test_workers_share_long_sums_and_a_factorisation(form, machine):
    random, size = np.random.default_rng(1), 70
    is_entry = np.tril(random.random((size, size)) < 0.2) | np.eye(size, dtype=bool)
    matrices = is_entry * random.normal(size=(5, size, size))
    matrices += matrices.mT + np.eye(size) * random.choice([-30, 30], (5, 1, size))
    elimination = ldl.Elimination(*np.nonzero(is_entry), random.permutation(size))

    def function(entries, rhs):
        return ldl.solve(elimination, entries, rhs)[0], entries.sum(), entries.max(), rhs.prod()

    entries, rhs = matrices[:, is_entry], random.normal(size=(5, size))
    solution, total, largest, product = on_rows(function, form, entries, rhs)
    assert_allclose(solution, np.linalg.solve(matrices, rhs[..., None])[..., 0], atol=1e-14)
    assert_allclose([total, largest, product], [entries.sum(1), entries.max(1), rhs.prod(1)])


def test_division_in_float32_is_as_good_as_the_processors(machine):
    random, info = np.random.default_rng(0), np.finfo("f")
    a, b = random.integers(0, 2**32, (2, 4000), np.uint32).view("f")
    whole, factor = np.float32(random.integers(1, 4000, (2, 1000)))
    ends = np.float32([0, 1, 3, np.inf, np.nan, info.max, info.max / 3, info.tiny, info.tiny / 99])
    corners = [each.ravel() for each in np.meshgrid(*[np.r_[ends, -ends]] * 2)]
    a, b = np.hstack([(whole * factor, factor), corners, (a, b)])
    found = np.asarray(on_rows(jnp.divide, THREAD, a, b))
    with np.errstate(all="ignore"):
        expected = a / b
    assert_array_equal(found[:1000], whole)
    assert_array_equal(np.isnan(found), np.isnan(expected))
    a, found, expected = (each[~np.isnan(expected)] for each in (a, found, expected))
    assert_array_equal(np.signbit(found), np.signbit(expected))
    assert_array_max_ulp(found, expected, maxulp=2)
    is_plain = (np.minimum(abs(a), abs(expected)) > 2.0**-100) & (abs(expected) != info.max)
    assert_array_equal(found[is_plain], expected[is_plain])


def test_nan_and_infinity_pass_through_extremes(machine, dtype):
    def function(a, b):
        return [jnp.maximum(a, b), jnp.minimum(a, b), jnp.maximum(a, 0), a.astype(jnp.int32)]

    pairs = [a.ravel() for a in np.meshgrid(*[np.array([np.nan, np.inf, -np.inf, 2], dtype)] * 2)]
    assert_agrees(machine, function, [THREAD], pairs)


@SHAPES
def test_shared_rows_and_more_calls_than_a_block_takes(form, machine):
    function = partial(jnp.tensordot, axes=1)
    a, v = np.random.default_rng(0).normal(size=(2, 131, 9))
    made = NativeFunction.of(function, (a[0], v[0]), form, True)
    assert_allclose(jax.jit(jax.vmap(made, (0, None)))(a, v[0]), a @ v[0])
    assert_allclose(jax.jit(made)(a[0], v[0]), a[0] @ v[0])


def test_scratch_is_bounded_whatever_the_batch(machine):
    rows = np.random.default_rng(0).normal(size=(99, 500))
    form = TEAMS[1]._replace(renderer=dataclasses.replace(TEAMS[1].renderer, most_scratch=2**18))
    assert_allclose(on_rows(lambda v: jnp.cumsum(v**2), form, rows), np.cumsum(rows**2, axis=1))
    kernel, blocks = machine.launches[-1]
    assert blocks * kernel.scratch <= 2**18 and blocks * kernel.calls < 99


@pytest.mark.parametrize(
    ("barrier", "fault"),
    [
        ("", "order of the threads"),
        (
            "{0}.c = icmp eq i64 %worker, 0\nbr i1 {0}.c, label {0}.a, label {0}.b\n"
            "{1}.a:\ncall void @barrier()\nbr label {0}.b\n{1}.b:",
            "different barriers",
        ),
    ],
    ids=["missing", "for one worker"],
)
def test_the_emulator_notices_a_wrong_barrier(barrier, fault, stand_in, monkeypatch):
    def sweep(self, sweep, real=team._Listing.sweep):
        name = self.module.new_name("wrong")
        return [real(self, sweep)[0], barrier.format(f"%{name}", name)]

    monkeypatch.setattr(team._Listing, "sweep", sweep)
    with pytest.raises(jax.errors.JaxRuntimeError, match=fault):
        np.asarray(on_rows(lambda v: jnp.sin(v)[::-1] * v, TEAMS[0], np.ones((2, 20))))
