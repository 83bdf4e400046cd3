import json
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import HS71, HS71_FUN, HS71_START, HS71_X, hs71

KEPT = Path(__file__).with_name("saved")


@pytest.fixture
def solution():
    return al.minimize(hs71, HS71_START, **HS71)


def test_a_round_trip_is_exact_and_serves_as_a_warm_start(solution, tmp_path):
    al.save(tmp_path / "answer", solution)
    loaded = al.load(tmp_path / "answer")
    assert eqx.tree_equal(loaded, solution) and [p.name for p in tmp_path.iterdir()] == ["answer"]
    assert al.minimize(hs71, HS71_START, **HS71, warm_start=loaded).stats.steps == 0
    with jax.enable_x64(False):
        assert al.load(tmp_path / "answer").x.dtype == np.float64


def test_files_of_format_1_open():
    solution = al.load(KEPT / "solution-1.npz")
    assert_allclose(solution.x, HS71_X, atol=1e-6)
    assert (
        solution.history.fun[int(solution.stats.steps)] == solution.fun
        and "Converged" in solution.message
    )
    runs = al.load(KEPT / "multistart-1.npz")
    assert_allclose(runs.distinct()[0].fun, HS71_FUN, atol=1e-6)
    assert (
        runs.starts.shape == (8, 4) and solution.stats.compile == runs.best.stats.compile == "all"
    )


def test_a_module_comes_back_as_its_fields_or_like_an_example(solution, tmp_path):
    model = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    arrays = eqx.filter(model, eqx.is_inexact_array)
    al.save(
        tmp_path / "model",
        replace(
            solution, x=model, multipliers=replace(solution.multipliers, lower=arrays, upper=arrays)
        ),
    )
    assert_allclose(al.load(tmp_path / "model").x["layers"][0]["weight"], model.layers[0].weight)
    assert eqx.tree_equal(al.load(tmp_path / "model", like=model).x, model)
    with pytest.raises(ValueError, match="shapes"):
        al.load(tmp_path / "model", like=jnp.ones(3))


def test_cut_damaged_foreign_and_newer_files_are_refused(solution, tmp_path):
    path = tmp_path / "answer.npz"
    al.save(path, solution)
    whole = path.read_bytes()
    flipped = whole.replace(np.asarray(solution.x).tobytes(), bytes(32))
    for content in (b"", whole[:100], whole[:-30], flipped, b"x,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not written by al\.save, or has been cut"):
            al.load(path)
    np.savez(path, x=np.ones(2))
    with pytest.raises(ValueError, match="not written by"):
        al.load(path)
    np.savez(
        path,
        manifest=np.frombuffer(json.dumps({"format": "alfamily", "version": 2}).encode(), np.uint8),
    )
    with pytest.raises(ValueError, match="Upgrade"):
        al.load(path)


def test_a_failed_write_leaves_the_old_file(solution, tmp_path, monkeypatch):
    al.save(tmp_path / "answer", solution)

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        al.save(tmp_path / "answer", solution)
    assert al.load(tmp_path / "answer").fun == solution.fun and len(list(tmp_path.iterdir())) == 1


def test_a_model_that_holds_random_keys(tmp_path):
    class Noisy(eqx.Module):
        weights: jax.Array
        keys: jax.Array

    start = Noisy(jnp.zeros(2), jax.random.split(jax.random.key(7, impl="rbg")))
    al.save(tmp_path / "model", al.minimize(lambda model: jnp.sum((model.weights - 1) ** 2), start))
    assert (al.load(tmp_path / "model").x["keys"] == start.keys).all()
    assert (al.load(tmp_path / "model", like=start).x.keys == start.keys).all()
