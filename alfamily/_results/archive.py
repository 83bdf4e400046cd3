"""A NumPy archive with a JSON manifest, read as if it could be anything.

A member's checksum is tested before a byte of it is interpreted, and its size before it is read.
"""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

MANIFEST = "manifest"
LARGEST_MANIFEST = 2**26  # bytes; that of a result takes about 200 for each array in x
# `write` compresses nothing, so its arrays are never larger than their file, however large that is.
MOST_EXPANSION = 2**28  # bytes beyond the file's own size
LONGEST_HEADER = 2**16  # of a member, in bytes


class UnreadableError(ValueError):
    """Its text is the cause, as the end of a sentence."""


def write(path: Path, manifest: dict, arrays: dict[str, Any]) -> None:
    """The file is replaced whole or not at all."""
    text = json.dumps(manifest).encode()
    if len(text) > LARGEST_MANIFEST:
        raise ValueError(
            f"The result has too many parts to save: its manifest takes {len(text):,} bytes, and "
            f"the limit is {LARGEST_MANIFEST:,}. Join the small arrays of x into larger ones."
        )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("xb") as file:
            np.savez(file, manifest=np.frombuffer(text, np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Archive:
    """Each member can be read once, so what is read is never more than what is there."""

    def __init__(self, file: BinaryIO) -> None:
        with _blaming("it is not a whole NumPy archive"):
            self._zip = zipfile.ZipFile(file)
        self._unread = {each.filename.removesuffix(".npy"): each for each in self._zip.infolist()}
        size = sum(member.file_size for member in self._unread.values())
        if size > (limit := os.fstat(file.fileno()).st_size + MOST_EXPANSION):
            raise UnreadableError(f"it would expand to {size:,} bytes, and the limit is {limit:,}")

    def manifest(self) -> Any:
        if MANIFEST in self._unread and self._unread[MANIFEST].file_size > LARGEST_MANIFEST + 128:
            raise UnreadableError(f"its manifest is larger than {LARGEST_MANIFEST:,} bytes")
        text = self.array(MANIFEST).tobytes()
        try:
            return json.loads(text)
        except RecursionError:
            raise UnreadableError("its manifest is nested too deeply") from None
        except ValueError:
            raise UnreadableError("its manifest is not JSON") from None

    def array(self, name: Any) -> np.ndarray:
        if not isinstance(name, str) or (member := self._unread.pop(name, None)) is None:
            raise UnreadableError(f"its member {name!r:.40} is missing, or is used twice")
        with _blaming(f"its member {name!r:.40} is corrupt"):
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("NumPy does not compress like that")
            with self._zip.open(member) as stream:
                data = stream.read(member.file_size + 1)  # reaching the end tests the checksum
            header = io.BytesIO(data[:LONGEST_HEADER])
            is_first_version = np.lib.format.read_magic(header) == (1, 0)
            read_header = (
                np.lib.format.read_array_header_1_0
                if is_first_version
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read_header(header)
            if (
                min(shape, default=0) < 0
                or math.prod(shape) * dtype.itemsize != len(data) - header.tell()
            ):
                raise ValueError("its length is not that of its shape")
            entries = np.frombuffer(data, dtype, offset=header.tell())
            return entries.reshape(shape, order="F" if is_fortran else "C")


@contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """These are what zipfile and NumPy raise on bytes that they did not write."""
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        TokenError,
        TypeError,
        ValueError,
    ) as error:
        raise UnreadableError(f"{cause} ({str(error)[:100]})") from None
