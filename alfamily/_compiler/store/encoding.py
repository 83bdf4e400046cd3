"""Plain data as MessagePack.

That is numbers, text, bytes, `None`, slices, NumPy's arrays, scalars and dtypes, and tuples of
them. Any other object may offer some, as `as_plain_data()`.
"""

import ctypes
from enum import IntEnum
from typing import Any

import msgpack
import numpy as np
from numpy.lib.array_utils import byte_bounds


class NotStorable(Exception):
    """A later process could not tell what this is, or could not make it again."""


class _Kind(IntEnum):
    SLICE = 0
    DTYPE = 1
    SCALAR = 2
    ARRAY = 3


def encoded(data: object) -> bytes:
    return bytes(msgpack.packb(data, default=_packable, strict_types=True) or b"")


def decoded(content: bytes) -> Any:
    return msgpack.unpackb(content, ext_hook=_unpacked, use_list=False)


def _packable(value: Any) -> object:
    def extension(kind: _Kind, *fields: object) -> msgpack.ExtType:
        return msgpack.ExtType(int(kind), encoded(fields))

    if hasattr(value, "as_plain_data"):
        return list(value.as_plain_data())
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, slice):
        return extension(_Kind.SLICE, value.start, value.stop, value.step)
    if isinstance(value, np.dtype) and value.kind in "biufc":
        return extension(_Kind.DTYPE, value.str)
    if isinstance(value, np.generic):
        return extension(_Kind.SCALAR, value.dtype, value.tobytes())
    if isinstance(value, np.ndarray):  # with its strides, which set the order of NumPy's sums
        low, high = byte_bounds(value) if value.size else (value.ctypes.data,) * 2
        memory, offset = ctypes.string_at(low, high - low), value.ctypes.data - low
        return extension(_Kind.ARRAY, memory, value.shape, value.dtype, offset, value.strides)
    raise NotStorable(f"a {type(value).__name__} is not plain data")


def _unpacked(kind: int, content: bytes) -> object:
    fields = decoded(content)
    if kind == _Kind.SLICE:
        return slice(*fields)
    if kind == _Kind.DTYPE:
        return np.dtype(*fields)
    if kind == _Kind.SCALAR:
        return np.frombuffer(fields[1], fields[0])[0]
    memory, shape, dtype, offset, strides = fields
    return np.ndarray(shape, dtype, bytearray(memory), offset, strides)
