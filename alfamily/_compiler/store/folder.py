"""The files of the store. A fault in reading or writing one only makes it a miss."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29  # room for some hundreds of programs
SUFFIX = ".alfamily"  # no other file is ever deleted, since the folder may be any of the user's
_CHECK = hashlib.sha256().digest_size


def location() -> Path | None:
    """`None` if the user wants nothing read or written, or has no home."""
    if (given := os.environ.get("ALFAMILY_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(given)) if given else None
    with suppress(RuntimeError):
        if (own := platformdirs.user_cache_path("alfamily", appauthor=False)).is_absolute():
            return own
    return None


def read(folder: Path, name: str) -> bytes | None:
    path = folder / (name + SUFFIX)
    try:
        with path.open("rb") as file:
            whole = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    if whole[:_CHECK] != _checksum(name, whole[_CHECK:]):
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    return whole[_CHECK:]


def write(folder: Path, name: str, content: bytes) -> None:
    if len(content) > MOST_BYTES / 4:  # it would push too many others out
        return
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(SUFFIX, dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / (name + SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _make_room(folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(file: os.stat_result) -> bool:
    """A file holds code, so no one else may have written it. On Windows the folder sees to that."""
    if os.name != "posix":
        return True
    return file.st_uid == os.geteuid() and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _make_room(folder: Path) -> None:
    files, total = [(path.stat(), path) for path in folder.glob("*" + SUFFIX)], 0
    for file, path in sorted(files, key=lambda each: -each[0].st_mtime):
        if (total := total + file.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
