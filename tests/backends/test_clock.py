"""Time limits and Ctrl-C. A limit's clock here ticks once for each evaluation, so none is timed."""

import os
import signal
import threading
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import clock, dispatch, slices, threads

START = np.tile([-1.2, 1.0], 5)


class Ticks:
    """A Rosenbrock function that takes a hundredth of a second on the clock that it keeps."""

    def __init__(self):
        self.now = 0.0

    def tick(self):
        self.now += 0.01

    def f(self, x):
        jax.debug.callback(self.tick)
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


TICKS = Ticks()


@pytest.fixture
def ticking(monkeypatch):
    fake = SimpleNamespace(monotonic=lambda: TICKS.now, perf_counter=lambda: TICKS.now)
    for module in (clock, dispatch, slices, threads):
        monkeypatch.setattr(module, "time", fake)


@pytest.mark.parametrize(
    ("compile", "method"), [("functions", None), ("all", None), ("auto", al.PHR(inner=al.LBFGS()))]
)
def test_a_solve_ends_in_time_with_its_progress(compile, method, ticking):
    began = TICKS.now
    solution = al.minimize(TICKS.f, START, max_seconds=0.7, compile=compile, method=method)
    assert 0.7 <= TICKS.now - began < 0.9
    assert solution.status == al.Status.MAX_SECONDS == 6 and "max_seconds" in solution.message
    assert solution.fun < TICKS.f(START) / 10
    assert_allclose(solution.fun, TICKS.f(solution.x))
    assert al.minimize(
        TICKS.f, START, warm_start=solution, max_seconds=1e4, compile=compile
    ).success


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.slow
def test_a_batch_keeps_the_solves_that_it_had_time_for(compile, ticking):
    starts, began = np.tile(START, (50, 1)), TICKS.now
    found = al.multistart(TICKS.f, starts, max_seconds=8, compile=compile).solutions
    assert 8 <= TICKS.now - began < 8.3 and found.success[0]
    assert set(found.status.tolist()) == {al.Status.CONVERGED, al.Status.MAX_SECONDS}
    assert np.isnan(found.fun[-1]) and "before this solve began" in found[-1].message
    assert_allclose(found.x[-1], START)


def test_a_limit_that_a_kernel_cannot_keep_is_refused():
    with pytest.raises(ValueError, match='compile="functions"'):
        al.minimize(TICKS.f, START, max_seconds=1, compile="all", method=al.PHR())


@pytest.fixture
def ctrl_c():
    """A background job ignores the signal, so the test sets its own handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_the_handing_out_of_chunks(ctrl_c):
    done = []

    def solve(start, end):
        if len(done) == 3:
            signal.raise_signal(signal.SIGINT)
        done.append(end - start)
        time.sleep(0.05)

    with pytest.raises(KeyboardInterrupt):
        threads.on_threads(solve, range(1000), clock.Pace(1, 1), 2, clock.Clock(None))
    time.sleep(0.3)
    stopped_at = len(done)
    time.sleep(0.3)
    assert len(done) == stopped_at < 1000


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.slow
def test_ctrl_c_stops_one_solve_of_a_slow_function(compile, ctrl_c):
    def slow(x, passes):
        weight = jax.lax.fori_loop(0, passes, lambda _, w: jnp.cos(w), 1.0)
        return weight * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    ended = [al.minimize(slow, START, args=(np.int32(1),), compile=compile)]
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        ended.append(al.minimize(slow, START, args=(np.int32(10**7),), compile=compile))
    assert [bool(solution.success) for solution in ended] == [True]
