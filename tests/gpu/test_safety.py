"""What goes wrong in a kernel ends in a status, and what goes wrong with one ends in XLA."""

import itertools
import re
import signal
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al
from alfamily._backends import forms, native, placement, sizes, slices
from alfamily._compiler.native.cuda import launch, ptx, self_test


@pytest.fixture(autouse=True)
def _any_batch_is_long(monkeypatch):
    monkeypatch.setattr(placement, "SOLVES_PER_CORE", 0)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


STARTS = np.random.default_rng(0).uniform(-2, 2, (100, 2))


@pytest.mark.parametrize("is_a_team", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bad_data_spoil_only_their_own_solve(is_a_team, machine, dtype, monkeypatch):
    monkeypatch.setattr(forms, "fits_a_thread", lambda _: not is_a_team)
    monkeypatch.setattr(forms, "CALLS_FOR_LANES", 2)

    def f(x, matrix, index):
        table = jnp.linalg.solve(matrix, jnp.arange(1.0, 3.0)).at[index].add(0.0)
        return jnp.sum((x - table[index]) ** 2)

    matrices = np.array(
        [np.eye(2), np.ones((2, 2)), np.full((2, 2), np.nan), *[np.eye(2)] * 3], dtype
    )
    indices = np.int32([0, 0, 0, 2**31 - 1, -(2**31), 0])
    starts = np.zeros((6, 2), dtype)
    starts[5] = np.inf
    given = dict(args=(matrices, indices), in_axes={"x0": 0, "args": 0}, compile="all")
    found = al.sweep(f, starts, **given)
    assert found.stats.backend == "native" and bool(machine.launches[-1][0].scratch) == is_a_team
    assert_array_equal(found.success, [True, False, False, True, True, False])
    assert_allclose(found.x[np.array([0, 3, 4]), 0], [1, 2, 1], atol=1e-3)  # JAX clamps an index


def test_the_bar_moves_within_a_launchs_batch_and_max_seconds_is_kept(machine, capsys, monkeypatch):
    monkeypatch.setattr(slices, "SECONDS_PER_SLICE", 0)
    found = al.multistart(valley, STARTS, progress=True, compile="all").solutions
    assert found.stats.backend == "native" and machine.launches
    assert_allclose(found.x, 1, atol=1e-5)
    shown = [int(done) for done in re.findall(r"(\d+)/100", capsys.readouterr().err)]
    assert len(shown) > 10 and shown[-1] == 100
    late = al.multistart(valley, STARTS, max_seconds=1e-9, compile="all").solutions
    assert late.stats.backend == "native" and (late.status == al.Status.MAX_SECONDS).all()


@pytest.mark.slow
def test_ctrl_c_stops_the_launches(stand_in, monkeypatch, request):
    monkeypatch.setattr(slices, "SECONDS_PER_SLICE", 0)
    al.multistart(valley, STARTS, compile="all")
    slices_taken = []

    def interrupted(*given, real=slices._without_checks):
        slices_taken.append(None)
        if len(slices_taken) == 3:
            signal.raise_signal(signal.SIGINT)
            time.sleep(1)
        return real(*given)

    monkeypatch.setattr(slices, "_without_checks", interrupted)
    # A process in the background starts with this signal ignored.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        al.multistart(valley, STARTS, compile="all")
    time.sleep(2)
    assert len(slices_taken) == 3


@pytest.mark.slow
def test_a_batch_beyond_the_devices_memory_goes_in_chunks(machine, monkeypatch):
    monkeypatch.setattr(sizes, "memory_of", lambda _: 2**18)
    centres = np.arange(300.0)
    found = al.sweep(lambda x, a: (x - a) ** 2, 0.0, args=(centres,), compile="all")
    assert machine.launches[-1][1] * 64 < 300
    assert_allclose(found.x, centres, atol=1e-6)


def _refusing(*_):
    raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: no such custom call")


def _idle(_kernel, _ptx, _blocks, _arrays, shapes):
    return [jnp.zeros(a.shape, a.dtype) for a in shapes]


def _no_libdevice():
    raise FileNotFoundError("libdevice")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "fault", "words", "power"),
    [
        (launch, "launch", _refusing, "could not be launched", 4),
        (launch, "launch", _idle, "self-test", 6),
        (ptx, "libdevice", _no_libdevice, "could not be built", 8),
    ],
    ids=["launch", "self-test", "build"],
)
def test_xla_takes_over_with_one_warning(module, name, fault, words, power, stand_in, monkeypatch):
    """The power makes it a program of its own."""
    monkeypatch.setattr(module, name, fault)
    monkeypatch.setattr(native, "_failures", itertools.count())
    monkeypatch.setattr(self_test, "_fault", self_test._fault.__wrapped__)

    def solve(a):
        found = al.minimize(lambda x: jnp.cosh(x - a) + (x - a) ** power, 0.0)
        return found.x, found.stats

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        slopes, stats = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.arange(3.0))
    assert stats.backend == "xla" and len(caught) == 1 and words in str(caught[0].message)
    assert_allclose(slopes, 1)
