"""Hand machine code to XLA, and free it once nothing can call it."""

import ctypes
import hashlib
import threading
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from ...core.interface import Unsuited
from . import llvm, pool


class Binary(NamedTuple):
    """A module with a `@handler`, which finds `data` through the pointer `@data`."""

    code: bytes
    data: bytes
    from_libm: tuple[str, ...]


class Handler:
    """Its memory is freed with this object, and then nothing may call it."""

    def __init__(self, name: str, binary: Binary) -> None:
        pool.provide_share()
        self.name, self._library = name, llvm.Library(binary.code, binary.from_libm)
        self._data = np.frombuffer(bytearray(binary.data + b"\0"), np.uint8)  # never empty
        ctypes.c_void_p.from_address(self._library.address("data")).value = self._data.ctypes.data
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(self._library.address("handler")))
        try:
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
        except jax.errors.JaxRuntimeError as error:
            raise Unsuited("XLA no longer takes this version of its interface") from error

    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        return list(jax.ffi.ffi_call(self.name, results)(*arrays))

    def keep_for_good(self) -> None:
        _permanent.add(self)


_lock = threading.Lock()
_living: WeakValueDictionary[str, Handler] = WeakValueDictionary()
_permanent: set[Handler] = set()
_times_loaded: Counter[str] = Counter()  # XLA cannot forget a name, so none is used twice


def handler_of(binary: Binary) -> Handler:
    """The same binary gets the same name in every process."""
    digest = hashlib.sha256(binary.code + binary.data).hexdigest()[:32]
    with _lock:
        if (handler := _living.get(digest)) is None:
            _times_loaded[digest] += 1
            handler = Handler(f"alfamily_{digest}_{_times_loaded[digest]}", binary)
            _living[digest] = handler
    return handler
