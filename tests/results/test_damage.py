"""Whatever a file holds, `load` gives the values that were saved or a `ValueError`."""

import json
import tracemalloc
import zipfile

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import alfamily as al


@pytest.fixture
def path(tmp_path):
    return tmp_path / "answer.npz"


@pytest.fixture
def solution():
    return al.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), bounds=(0, 5))


def damaged(whole, random):
    at, length = random.integers(len(whole)), random.integers(1, 40)
    head, tail = whole[:at], whole[at:]
    return [
        head + bytes([tail[0] ^ 1 << random.integers(8)]) + tail[1:],
        head + random.bytes(length) + tail[length:],
        head + bytes(length) + tail[length:],
        head + tail[length:],
        head + random.bytes(length) + tail,
    ][random.integers(5)]


@pytest.mark.slow
def test_seeded_damage(solution, path):
    al.save(path, solution)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(1500):
        path.write_bytes(damaged(whole, random))
        try:
            assert eqx.tree_equal(al.load(path), solution)
        except ValueError as error:
            assert "damaged: it" in str(error)
            refused += 1
    assert refused > 750  # a date or a padding byte in the archive means nothing


def rewrite(path, change, **more):
    members = dict(np.load(path))
    manifest = json.loads(members.pop("manifest").tobytes())
    text = change(manifest) or json.dumps(manifest)
    np.savez_compressed(path, manifest=np.frombuffer(text.encode(), np.uint8), **members, **more)


def with_field(name, node):
    return lambda manifest: manifest["root"]["Solution"].update({name: node})


def nested(depth):
    return {"list": [nested(depth - 1)]} if depth else {"value": 0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda manifest: "[" * 100_000, "nested too deeply"),
        (lambda manifest: "{", "not JSON"),
        (lambda manifest: "[]", "another format"),
        (lambda manifest: manifest.update(version="1"), "no version"),
        (lambda manifest: manifest.update(root={"value": 3}), "neither a Solution"),
        (with_field("x", nested(150)), "more than 100 deep"),
        (with_field("x", {"array": "absent"}), "'absent' is missing"),
        (with_field("x", {"list": [{"array": "array0"}] * 2}), "used twice"),
        (with_field("x", {"pickle": "..."}), "unknown form"),
        (with_field("stats", {"value": 1}), "Solution.stats is of the wrong type"),
        (with_field("colour", {"value": 1}), "other fields"),
    ],
)
def test_a_foreign_manifest_is_refused_with_its_cause(change, cause, solution, path):
    al.save(path, solution)
    rewrite(path, change)
    with pytest.raises(ValueError, match=cause):
        al.load(path)


def test_a_file_that_would_expand_is_refused_before_it_is_read(solution, path):
    al.save(path, solution)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("zeros.npy", bytes(300 * 2**20))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="would expand to 314,"):
            al.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_what_could_not_be_loaded_is_not_saved(solution, path):
    x = solution.x
    for _ in range(101):
        x = [x]
    with pytest.raises(ValueError, match="too deep to save"):
        al.save(path, eqx.tree_at(lambda s: s.x, solution, x))
    assert not path.exists()
