"""Which device a call runs on, and when XLA keeps it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import budget, forms, placement
from alfamily._compiler import devices
from alfamily._compiler.target import Target
from tests.gpu.stand_in import with_gpus
from tests.problems import HS71, HS71_START, HS71_X, hs71


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def test_little_work_runs_on_the_cpu_and_returns_on_the_gpu(machine):
    solver = al.Solver(hs71, jnp.asarray(HS71_START), **HS71)
    one, again = al.minimize(hs71, jnp.asarray(HS71_START), **HS71), solver.solve()
    short = al.multistart(hs71, jnp.tile(HS71_START, (9, 1)), **HS71).solutions
    stepped = solver.solution(solver.step(solver.init(warm_start=again)))
    assert [each.stats.backend for each in (one, short, again)] == ["host", "host", "native"]
    for found in (one, short, again, stepped):
        assert found.x.devices() == {machine.gpus[0]} and not found.x.committed
        assert_allclose(np.atleast_2d(found.x)[0], HS71_X, atol=1e-4)
    assert not machine.launches


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_data_that_are_committed_to_a_device_decide(platform):
    with with_gpus(platform) as machine:
        for device in (machine.cpu, machine.gpus[1]):
            placed = jax.device_put(np.ones(2), device)
            for found in (
                al.minimize(bowl, np.zeros(2), args=(placed,)),
                al.minimize(bowl, 0 * placed),
            ):
                assert found.x.devices() == {device}
                assert_allclose(found.x, 1)


def test_jaxs_default_device_is_followed(machine):
    with jax.default_device(machine.cpu):
        found = al.multistart(bowl, np.zeros((2**16, 2))).solutions
    assert found.stats.backend == "native" and found.x.devices() == {machine.cpu}
    assert not machine.launches


def test_by_default_a_batch_goes_to_the_gpu_once_compiling_pays(machine, monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 2)
    monkeypatch.setattr(budget, "WRITTEN_OUT", (0.3, 0))  # seconds, to keep the batch short
    f = lambda x: jnp.sum((x - 1) ** 2 + (x - 1) ** 4)
    assert al.multistart(f, np.zeros((100, 3))).solutions.stats.backend == "host"
    found = al.multistart(f, np.zeros((2**13, 3))).solutions
    assert found.stats.backend == "native" and machine.launches[-1][1] == 2**13 // 64
    assert_allclose(found.x, 1, atol=1e-6)


def lines_of(solver):
    lines = dict(line.split(": ", 1) for line in solver.describe().splitlines())
    return lines["Device"], lines["Back end"], list(lines.values())[-1]


def test_describe_names_the_devices_and_the_shape(machine):
    device, backend, in_a_batch = lines_of(al.Solver(hs71, HS71_START, **HS71))
    assert device.startswith("cpu, because so little work") and backend == "native"
    assert in_a_batch.startswith(f"native on {machine.gpus[0].device_kind}, as a thread for each")


MATRIX = np.random.default_rng(0).normal(size=(40, 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "size", "reason"),
    [
        (
            lambda x: jnp.sum(jnp.cosh(MATRIX @ x)) + x @ (MATRIX.T @ MATRIX) @ x,
            20,
            "dense products",
        ),
        (lambda x: bowl(x) + jnp.sum(x) ** 4, 70, "dense matrices of over 64"),
        (lambda x: jnp.sum(jnp.cosh(x[0] * np.linspace(0, 1, 10**5))), 1, "go through over"),
        (lambda x: jnp.sum(jax.lax.lgamma(2 + x**2)), 2, "lgamma"),
    ],
    ids=["products", "a dense matrix", "long arrays", "no rule"],
)
def test_what_xla_does_better_stays_with_it(f, size, reason, stand_in):
    in_a_batch = lines_of(al.Solver(f, np.ones(size)))[2]
    assert in_a_batch.startswith("xla on") and reason in in_a_batch and not stand_in.launches


@pytest.mark.slow
def test_one_heavy_solve_stays_on_the_gpu(machine):
    points = np.linspace(0, 2, placement.HEAVY)
    solver = al.Solver(lambda x: jnp.mean((x[0] - points) ** 2), np.zeros(1))
    device, backend, _ = lines_of(solver)
    assert "an iteration goes through over" in device and backend.startswith("xla")
    assert_allclose(solver.solve().x, 1)


def test_another_makers_gpu_gets_xla_for_a_batch():
    with with_gpus("other") as machine:
        in_a_batch = lines_of(al.Solver(hs71, HS71_START, **HS71))[2]
    assert in_a_batch.startswith("xla on") and "NVIDIA" in in_a_batch and not machine.launches


def test_a_team_shrinks_as_the_batch_grows_and_then_takes_lanes():
    algorithm = al.Solver(lambda x: jnp.sum(jnp.diff(x) ** 2), np.zeros(1000))._algorithm
    teams = [forms.forms(algorithm, Target("cuda", calls=k))[0].renderer for k in (1, 4000, 10**6)]
    assert [(team.lanes, team.workers) for team in teams] == [(1, 128), (1, 32), (8, 16)]
