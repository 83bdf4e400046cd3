"""Have LLVM make machine code for this processor, and hand it to XLA."""

import ctypes
import functools
import hashlib
import sys
import threading
from collections import Counter
from collections.abc import Iterable
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from ...core.interface import Unsuited
from ...memory import release_memory


class Code:
    """An XLA handler. Its memory is freed with this object, and then nothing may call it."""

    def __init__(self, name: str, library: Any, data: np.ndarray) -> None:
        self.name, self._library, self._data = name, library, data

    def keep_for_good(self) -> None:
        _permanent.add(self)


_lock = threading.Lock()
_living: WeakValueDictionary[str, Code] = WeakValueDictionary()
_permanent: set[Code] = set()
_times_compiled: Counter[str] = Counter()  # XLA cannot forget a name, so none is used twice


@functools.cache
def _llvm() -> tuple[Any, Any, Any]:
    """The binding, the code generator for this processor, and the linker."""
    if sys.platform not in ("linux", "darwin"):
        raise Unsuited("the C library is not known on this system")
    try:
        import llvmlite.binding as llvm  # only here, since importing it takes a while

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        generator = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        return llvm, generator, llvm.create_lljit_compiler()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsuited("LLVM cannot make code here") from error


@functools.cache
def register_bytes() -> int:
    return 64 if _llvm()[0].get_host_cpu_features().get("avx512f") else 32


def compile_handler(text: str, given: bytearray, from_libm: Iterable[str]) -> Code:
    """Compile a module with a `@handler`, which reads the given bytes as `@alfamily_data`.

    The same module gets the same name in every process.
    """
    data = np.frombuffer(given + b"\0", np.uint8)  # an empty array has no address
    digest = hashlib.sha256(text.encode() + given).hexdigest()[:32]
    with _lock:
        if (code := _living.get(digest)) is not None:
            return code
        _times_compiled[digest] += 1
        name = f"alfamily_{digest}_{_times_compiled[digest]}"
        library = _linked(name, text, data, from_libm)
        handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(library["handler"]))
        try:
            jax.ffi.register_ffi_target(name, handler, platform="cpu")
        except jax.errors.JaxRuntimeError as error:
            raise Unsuited("XLA no longer takes this version of its interface") from error
        _living[digest] = code = Code(name, library, data)
    release_memory()
    return code


def _linked(name: str, text: str, data: np.ndarray, from_libm: Iterable[str]) -> Any:
    (llvm, generator, linker), process = _llvm(), ctypes.CDLL(None)
    library = llvm.JITLibraryBuilder().add_current_process().export_symbol("handler")
    library.import_symbol("alfamily_data", data.ctypes.data)
    for function in from_libm:
        if not hasattr(process, function):
            raise Unsuited(f"the C library has no {function}")
        address = ctypes.cast(getattr(process, function), ctypes.c_void_p).value
        library.import_symbol(f"alfamily_{function}", address)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()
        module.triple, module.data_layout = generator.triple, str(generator.target_data)
        library.add_object_img(generator.emit_object(module))
    return library.link(linker, name)
