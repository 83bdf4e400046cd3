"""When a solve runs as native code, and that it means the same there."""

import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import algorithm, forms
from alfamily._compiler.cache import Cache
from alfamily._compiler.core.interface import Unsuited
from alfamily._compiler.memory import Garbage, uncollected
from alfamily._compiler.native.cpu import llvm, machine
from alfamily._problem.tracing import trace
from tests.problems import HS71, HS71_START, HS71_X, compilations, hs71, project_on_ball


def is_native(function, *given):
    return "custom_call @alfamily_" in jax.jit(function).lower(*given).as_text()


def test_a_small_solve_is_native_under_every_transformation(dtype):
    def one(target):
        return project_on_ball(target, 1.0).x

    def many(starts):
        return al.multistart(hs71, starts, **HS71).solutions.x

    targets = jnp.array([[3.0, 4], [0, 2], [0.1, 0.2]])
    assert is_native(one, targets[0]) and is_native(jax.jacrev(one), targets[0])
    assert is_native(jax.vmap(one), targets) and is_native(many, jnp.ones((3, 4)))
    assert_allclose(jax.vmap(one)(targets), [[0.6, 0.8], [0, 1], [0.1, 0.2]], atol=1e-3)
    starts = jnp.tile(HS71_START, (2, 3, 1))
    assert_allclose(jax.vmap(many)(starts), np.tile(HS71_X, (2, 3, 1)), atol=1e-3)


@pytest.mark.parametrize(
    ("compile", "backend"), [("functions", "host"), ("all", "native"), ("xla", "xla")]
)
@pytest.mark.slow
def test_the_back_end_is_reported_and_saved(compile, backend, tmp_path):
    f = lambda x: jnp.sum(jnp.tanh(x - 2) ** 2 + (x - 2) ** 2)
    solve = lambda start: al.minimize(f, start, compile=compile)
    found = [solve(np.zeros(3)), al.multistart(f, np.eye(3), compile=compile).best]
    if backend != "host":
        found.append(jax.jit(solve)(np.zeros(3)))
    al.save(tmp_path / "found", found[0])
    for each in (*found, al.load(tmp_path / "found")):
        assert each.stats.backend == backend
        assert each.stats.compile == ("functions" if backend == "host" else "all")
        assert_allclose(each.x, 2, atol=1e-6)


def test_a_history_stays_in_native_code(dtype):
    options = HS71 | {"history": True, "max_steps": 40}
    expected = al.minimize(hs71, HS71_START, compile="functions", **options)
    starts = jnp.stack([HS71_START, HS71_START + 0.1])
    in_a_batch = jax.vmap(lambda start: al.minimize(hs71, start, **options))(starts)[0]
    for found in (al.Solver(hs71, HS71_START, **options).solve(), in_a_batch):
        assert found.stats.backend == "native"
        assert_allclose(found.history.x, expected.history.x, atol=1e-3)
        assert_allclose(found.history.x[found.stats.steps], HS71_X, atol=1e-3)


@pytest.mark.parametrize("why", ["lgamma", "too many operations", "no LLVM"])
@pytest.mark.slow
def test_xla_takes_over_where_native_code_cannot_be_made_and_says_why(why, monkeypatch):
    def refuse():
        raise Unsuited("no LLVM")

    power = {"lgamma": 16, "too many operations": 18, "no LLVM": 20}[why]  # a program of its own

    def f(x):
        weights = jax.lax.lgamma(3 + x**2) if why == "lgamma" else 1
        return jnp.sum((x - 1) ** 2) + jnp.sum(weights * (x - 1) ** power)

    if why == "too many operations":  # which shows only once the code is being made
        monkeypatch.setattr(forms, "MOST_OPERATIONS", {False: 100, True: 100})
    if why == "no LLVM":
        monkeypatch.setattr(llvm, "_binding", refuse)
    solver = al.Solver(f, np.zeros(2))
    assert re.search(f"Back end: xla, because .*{why}", solver.describe())
    assert not is_native(lambda x: solver.solve(x0=x).x, jnp.zeros(2))
    assert solver.solve().stats.backend == "xla"
    assert_allclose(solver.solve().x, 1, atol=1e-6)


@pytest.mark.slow
def test_native_code_is_freed_once_it_has_left_the_cache(monkeypatch):
    def solver(power):
        return al.Solver(lambda x: jnp.sum((x - 1) ** 2 + (x - 1) ** power), np.zeros(1))

    monkeypatch.setattr(algorithm, "_latest", Cache(capacity=1))
    before, kept = set(machine._living), solver(10)
    kept.solve()
    in_a_jit = jax.jit(solver(12).solve)
    in_a_jit()
    needed = set(machine._living) - before
    solver(14).solve()
    (dropped,) = set(machine._living) - before - needed
    al.minimize(lambda x: jnp.sum(x**2), np.ones(1), compile="functions")
    gc.collect()
    assert dropped not in machine._living and needed <= set(machine._living)
    with compilations() as compiled:
        assert kept.solve().success and in_a_jit().success
    assert not compiled and solver(14).solve().success


def test_traced_functions_are_freed_once_they_have_left_the_cache(monkeypatch):
    def solved(size):
        solver = al.Solver(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(size), compile="functions")
        assert solver.solve().success
        return weakref.ref(solver._functions)

    for module in (algorithm, trace):
        monkeypatch.setattr(module, "_latest", Cache(capacity=1))
    monkeypatch.setattr(algorithm, "_forgotten", Garbage(most_weight=1))
    with uncollected():
        first, second = solved(1), solved(2)
    assert first() is None and second() is not None


@pytest.mark.slow
def test_a_large_sum_over_pairs_is_native_code():
    first, second = np.triu_indices(100, 1)

    def energy(x):
        return jnp.sum(jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -0.5) + jnp.sum(x**2)

    start = np.random.default_rng(0).normal(size=(100, 3))
    ours, on_host = (
        al.minimize(energy, start, max_steps=3, compile=way) for way in ("all", "functions")
    )
    assert ours.stats.backend == "native" and ours.stats.steps == 3
    assert_allclose(ours.x, on_host.x, atol=1e-8)


@pytest.mark.slow
def test_an_exported_solve_needs_no_native_code():
    exported = jax.export.export(jax.jit(lambda x: al.minimize(hs71, x, **HS71).x))(HS71_START)
    assert "alfamily_" not in "".join(
        line.split("(")[0] for line in exported.mlir_module().splitlines() if "custom_call" in line
    )
    assert_allclose(exported.call(HS71_START), HS71_X, atol=1e-6)


@pytest.mark.parametrize("compile", ["functions", "all"])
def test_zero_times_nan_in_the_users_function_stays_nan(compile, dtype):
    def f(x):
        return jnp.sum((x + 1) ** 2) + jnp.sum(jnp.arange(2) * jnp.log(x) ** 2)

    assert np.isnan(f(jnp.array([-1.0, 1])))
    stuck = al.minimize(f, jnp.array([-1.0, 1]), compile=compile)
    assert stuck.status == al.Status.NOT_FINITE


@pytest.mark.slow
def test_a_long_solve_is_handed_over_to_native_code(monkeypatch):
    f = lambda x: hs71(x) + jnp.sum(x**5) / 1e12
    alone = al.minimize(f, HS71_START, **HS71, compile="functions")
    monkeypatch.setattr("alfamily._backends.budget.WRITTEN_OUT", (0.01, 0))  # a few steps' work
    handed_over = al.minimize(f, HS71_START, **HS71)
    assert handed_over.stats.compile == "all" and handed_over.stats.steps == alone.stats.steps
    assert_allclose(handed_over.x, HS71_X, atol=1e-6)


def test_a_zero_has_its_sign_on_the_cut_of_arctan2(dtype):
    @jax.jit
    def bearings(place):
        back = jnp.zeros_like(place) - place
        return jnp.arctan2(0 - place[1], 0 - place[0]), jnp.arctan2(back[1], back[0])

    f = lambda x, place: jnp.sum((x - jnp.stack(bearings(place))) ** 2)
    found = al.minimize(f, np.zeros(2, dtype), args=(np.array([1, 0], dtype),), compile="all")
    assert found.stats.backend == "native"
    assert_allclose(found.x, np.pi, atol=1e-3)
