"""The files, the encoding and the keys of the cache on disk."""

import os
import pwd
import stat
from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import Primitive

import alfamily as al
from alfamily._compiler.store import folder
from alfamily._compiler.store.encoding import NotStorable, decoded, encoded
from alfamily._compiler.store.fingerprint import fingerprint
from alfamily._compiler.store.programs import stored


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("ALFAMILY_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_kept(key):
    """Storing it, if it is not."""
    made = []
    assert stored(key, lambda: (made.append(key), key)) == (None, key)
    return not made


def test_a_program_is_made_once_for_each_key_and_setting(place):
    assert [is_kept(key) for key in (1, 1, 1.0, True, "1", (1,))] == [False, True, *[False] * 4]
    with jax.enable_x64(False):
        assert not is_kept(1)
    assert stat.S_IMODE(place.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in place.iterdir()} == {0o600}


def test_the_folder_is_the_users_own_unless_another_or_none_is_given(tmp_path, monkeypatch):
    assert not is_kept(1) and not is_kept(1) and folder.location() is None
    monkeypatch.delenv("ALFAMILY_CACHE_DIR")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert not is_kept(1) and is_kept(1) and len(list(tmp_path.rglob("alfamily/*"))) == 1
    monkeypatch.delenv("HOME")
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: {}[uid])  # as in many a container
    assert folder.location() is None


@pytest.mark.parametrize("fault", ["cut", "flipped", "empty", "another's", "writable by others"])
def test_a_file_that_cannot_be_trusted_is_made_again(fault, place):
    is_kept(2)
    (other,) = place.iterdir()
    is_kept(1)
    (path,) = set(place.iterdir()) - {other}
    whole = path.read_bytes()
    damaged = {"cut": whole[:-1], "flipped": whole[:-1] + b"\2", "empty": b""}
    path.write_bytes((damaged | {"another's": other.read_bytes()}).get(fault, whole))
    path.chmod(0o666 if fault == "writable by others" else 0o600)
    assert not is_kept(1) and is_kept(1)


def test_a_file_of_another_user_is_not_read(place, monkeypatch):
    is_kept(1)
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    assert not is_kept(1)


def test_a_folder_that_cannot_be_made_only_costs_the_time(place):
    place.write_text("a file")
    assert not is_kept(1) and not is_kept(1) and place.read_text() == "a file"


def test_the_least_recently_used_go_first_and_no_other_file_does(place, monkeypatch):
    for key in (1, 2, 3):
        is_kept(key)
    for age, path in enumerate(place.iterdir()):
        os.utime(path, (age + 1, age + 1))
    monkeypatch.setattr(folder, "MOST_BYTES", 2 * path.stat().st_size)
    (notes := place / "notes.txt").write_text("x" * 1000)
    os.utime(notes, (0, 0))
    assert is_kept(1) and not is_kept(4)
    assert len(list(place.iterdir())) == 3 and notes.exists() and is_kept(1) and is_kept(4)
    assert not is_kept("x" * 100) and is_kept(1) and is_kept(4)


@pytest.mark.parametrize("seed", range(20))
def test_an_array_keeps_its_entries_and_its_strides(seed):
    random = np.random.default_rng(seed)
    dtype = random.choice(["f4", "f8", "i4", "u1", "?"])
    array = random.uniform(0, 9, random.integers(0, 5, random.integers(0, 4))).astype(dtype)
    steps = random.choice([1, 2, -1], array.ndim)
    array = array[..., *(slice(None, None, step) for step in steps)]
    array = array.transpose(random.permutation(array.ndim))
    array = np.broadcast_to(array, (3,) * (seed % 2) + array.shape)
    found = decoded(encoded(array))
    np.testing.assert_array_equal(found, array, strict=True)
    assert found.strides == array.strides


def test_other_plain_data_keeps_its_types():
    data = (1, 1.0, True, None, "a", b"a", slice(1, None, -2), np.dtype("f4"), np.float64(1), ())
    found = decoded(encoded(data))
    assert found == data and list(map(type, found)) == list(map(type, data))


class Mine(al.PHR):
    pass


@pytest.mark.parametrize(
    "code",
    [is_kept, lambda: 0, partial(np.sin), Primitive("sin"), jax.tree.structure(Mine()), object()],
    ids=["function", "lambda", "partial", "primitive", "method", "object"],
)
def test_code_of_the_users_is_neither_a_key_nor_content(code, place):
    for refuse in (fingerprint, encoded):
        with pytest.raises(NotStorable):
            refuse((1, code))
    assert stored(code, lambda: (1,)) == (1,) and stored(1, lambda: (code,)) == (code,)
    assert not place.exists()
