"""Have LLVM make object code for this processor, and load it.

Loading is by MCJIT, as in Numba. llvmlite's OrcJIT corrupts memory on ARM.
"""

import ctypes
import functools
import platform
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING

from ...core.interface import Unsuited

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

_lock = threading.RLock()


@functools.cache
def _binding() -> ModuleType:
    if sys.platform not in ("linux", "darwin"):
        raise Unsuited("the C library is not known on this system")
    if platform.machine() not in ("x86_64", "aarch64", "arm64") or sys.maxsize < 2**32:
        raise Unsuited("native code has not been tried on this kind of processor")
    try:
        import llvmlite.binding as llvm  # only here, since importing it takes a while

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsuited("LLVM cannot make code here") from error
    return llvm


@functools.cache
def processor() -> tuple[str, str, str]:
    """Its triple, its name and its features."""
    llvm, features = _binding(), ""
    with suppress(RuntimeError):  # on some systems the name alone tells them
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def register_bytes() -> int:
    return 64 if "+avx512f" in processor()[2] else 32


def object_code(text: str) -> bytes:
    """Of a module in LLVM's language."""
    llvm = _binding()
    with _lock, llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        generator = _generator()
        module.verify()
        module.triple, module.data_layout = generator.triple, str(generator.target_data)
        return generator.emit_object(module)


def _generator() -> "TargetMachine":
    triple, name, features = processor()
    target = _binding().Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=1, jit=True)


class Library:
    """Object code in memory, which is freed with this object. Making one may raise `Unsuited`.

    It calls each function `from_libc` by that name, with `alfamily_` before it.
    """

    def __init__(self, code: bytes, from_libc: Iterable[str]) -> None:
        llvm, process = _binding(), ctypes.CDLL(None)
        for name in from_libc:
            if not hasattr(process, name):  # LLVM would end the process
                raise Unsuited(f"the C library has no {name}")
            provide(name, ctypes.cast(getattr(process, name), ctypes.c_void_p).value or 0)
        try:
            with _lock:
                self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _generator())
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                self._engine.finalize_object()
        except RuntimeError as error:
            raise Unsuited(f"LLVM could not link the code ({error!s:.200})") from error

    def address(self, name: str) -> int:
        with _lock:
            if not (address := self._engine.get_global_value_address(name)):
                raise Unsuited(f"LLVM could not link {name}")
        return address


def provide(name: str, address: int) -> None:
    """A function that all later libraries can call, with `alfamily_` before its name."""
    _binding().add_symbol(f"alfamily_{name}", address)
