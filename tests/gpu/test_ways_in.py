"""Whole solves run in the kernel, however they are called, and give the right answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import forms, placement
from tests.backends.test_medium import regulator
from tests.problems import HS71, HS71_START, HS71_X, METHODS, distance, hs71, in_ball, name_of

TARGETS = np.random.default_rng(0).normal(size=(70, 2)) * 2
PROJECTED = TARGETS / np.maximum(1, np.linalg.norm(TARGETS, axis=1, keepdims=True))
BALL = dict(f=distance, x0=np.zeros(2), ineq=in_ball)


@pytest.fixture(autouse=True)
def _any_batch_is_long(monkeypatch):
    monkeypatch.setattr(placement, "SOLVES_PER_CORE", 0)


def assert_from_a_kernel(found, machine):
    assert found.stats.backend == "native" and np.all(found.success)
    assert all(a.devices() == {machine.gpus[0]} for a in jax.tree.leaves(found))


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_multistart(method, machine, dtype):
    starts = jnp.asarray(HS71_START + np.random.default_rng(0).uniform(-0.1, 0.1, (70, 4)), dtype)
    found = al.multistart(hs71, starts, **HS71, method=method, compile="all").solutions
    assert_from_a_kernel(found, machine)
    assert machine.launches[-1][0].scratch == 0
    assert_allclose(found.x, np.tile(HS71_X, (70, 1)), atol=2e-2 if dtype == np.float32 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_as_a_team(method, machine, monkeypatch):
    monkeypatch.setattr(forms, "fits_a_thread", lambda _: False)
    monkeypatch.setattr(forms, "LEAST_WORKERS", 4)
    monkeypatch.setattr(forms, "CALLS_FOR_LANES", 2)
    given = dict(args=(TARGETS[:7], 1.0), in_axes={"args": (0, None)}, compile="all")
    found = al.sweep(**BALL, **given, bounds=(-9, 9), method=method)
    assert_from_a_kernel(found, machine)
    assert machine.launches[-1][0].threads == 8 * 4
    assert_allclose(found.x, PROJECTED[:7], atol=1e-4)


def test_a_sparse_sweep_as_a_team(machine, dtype):
    problem, cost = regulator(12)
    states = np.random.default_rng(0).normal(size=(3, 2)).astype(dtype)
    found = al.sweep(**problem, args=(jnp.asarray(states),), compile="all")
    assert_from_a_kernel(found, machine)
    assert machine.launches[-1][0].scratch > 0
    assert_allclose(found.fun, np.sum(states @ cost * states, axis=1), rtol=100 * found.tol[0])


def test_data_on_the_gpu_never_come_to_the_host(stand_in, monkeypatch):
    def watched(a, *rest, real=np.asarray, **named):
        assert not (isinstance(a, jax.Array) and 70 in a.shape), "a batch came to the host"
        return real(a, *rest, **named)

    targets, upper = jnp.asarray(TARGETS), jnp.full((70, 2), 9.0)
    axes = {"args": (0, None), "bounds": (None, 0), "x0": 0}
    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", watched)
        given = dict(ineq=in_ball, bounds=(-9, upper), args=(targets, 1.0), in_axes=axes)
        found = al.sweep(distance, 0 * targets, **given, compile="all")
    assert_from_a_kernel(found, stand_in)
    assert_allclose(found.x, PROJECTED, atol=1e-6)


@pytest.mark.slow
def test_a_solver_under_vmap_scan_and_grad(machine, dtype):
    """Each pass projects 1.1 times the last point, so the end is the first point's direction."""
    solver = al.Solver(distance, np.zeros(2, dtype), ineq=in_ball, args=(np.ones(2, dtype), 1.0))

    def end(target):
        project = lambda x, _: (1.1 * (found := solver.solve(args=(x, 1.0))).x, found.stats)
        last, stats = jax.lax.scan(project, target, length=3)
        return last[0] / 1.1, stats

    targets = TARGETS[np.linalg.norm(TARGETS, axis=1) > 1.2].astype(dtype)
    slopes, stats = jax.jit(jax.vmap(jax.grad(end, has_aux=True)))(targets)
    (a, b), radius = targets.T, np.linalg.norm(targets, axis=1)
    assert_allclose(slopes, (np.stack([b * b, -a * b]) / radius**3).T, atol=1e-3)
    assert stats.backend == "native"
    assert len({kernel.text for kernel, _ in machine.launches if not kernel.scratch}) >= 3


@pytest.mark.slow
def test_the_derivative_of_a_team(machine):
    problem, cost = regulator(12)
    states = np.random.default_rng(0).normal(size=(2, 2))

    def total(states):
        return jax.vmap(problem["f"])(al.sweep(**problem, args=(states,)).x, states).sum()

    assert_allclose(jax.jit(jax.grad(total))(states), 2 * states @ cost, rtol=1e-6)
    assert len({kernel.text for kernel, _ in machine.launches if kernel.scratch}) >= 3


@pytest.mark.slow
def test_a_search(machine):
    def rastrigin(x):
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    runs = al.basin_hopping(rastrigin, bounds=(np.full(3, -5.0), 7.0), target=1e-3, compile="all")
    assert runs.best.fun < 1e-3 and machine.launches
    assert_from_a_kernel(runs.best, machine)


@pytest.mark.slow
def test_each_device_of_a_mesh(machine):
    mesh = jax.make_mesh((len(machine.gpus),), ("a",), devices=machine.gpus)

    def solve(targets):
        return al.sweep(**BALL, args=(targets, 1.0), in_axes={"args": (0, None)}, mesh=mesh)

    for found in (solve(jnp.asarray(TARGETS[:69])), jax.jit(solve)(TARGETS[:69])):
        assert found.stats.backend == "native" and machine.launches
        assert found.x.devices() == set(machine.gpus)
        assert_allclose(found.x, PROJECTED[:69], atol=1e-6)
    with jax.set_mesh(mesh):
        found = solve(jax.device_put(TARGETS[:64], jax.P("a")))
        assert_allclose(jnp.sum(found.x, axis=0), PROJECTED[:64].sum(axis=0), atol=1e-5)
    runs = al.multistart(lambda x: distance(x, TARGETS[0], 0), found.x, mesh=mesh)
    assert_allclose(runs.distinct()[0].x, TARGETS[0], atol=1e-6)
    assert_allclose(runs.best.x, TARGETS[0], atol=1e-6)


@pytest.mark.slow
def test_fits_keep_their_covariance_and_kinks_are_solved_again(machine):
    t, seen = np.linspace(0, 1, 9), np.random.default_rng(0).normal(size=(70, 9))
    line = al.LeastSquares(lambda p, y: p[0] + p[1] * t - y)
    found = al.sweep(line, np.zeros(2), args=(jnp.asarray(seen),), compile="all")
    assert_from_a_kernel(found, machine)
    slope_first, covariance = np.polyfit(t, seen.T, 1, cov=True)
    assert_allclose(found.x, slope_first[::-1].T, atol=1e-7)
    assert_allclose(found.covariance(), covariance[::-1, ::-1].T, rtol=1e-6)

    def shrinking(x, a):
        return jnp.sum((x - a) ** 2) / 2 + jnp.sqrt(x @ x)

    found = al.sweep(shrinking, np.ones(2), args=(jnp.asarray(TARGETS),), compile="all")
    assert_from_a_kernel(found, machine)
    assert_allclose(found.x, TARGETS - PROJECTED, atol=1e-5)
