"""Have LLVM make machine code for this processor, and hand it to XLA."""

import ctypes
import functools
import hashlib
import sys
import threading
from collections.abc import Iterable
from typing import Any

import jax

from .graph import Unsuited

_lock = threading.Lock()
_engines: dict[str, Any] = {}  # each holds its code. XLA cannot forget a handler, so none is freed


@functools.cache
def _llvm() -> Any:
    if sys.platform not in ("linux", "darwin"):
        raise Unsuited("The C library is not known on this system.")
    try:
        import llvmlite.binding as llvm  # only here, since importing it takes a while

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        llvm.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsuited("LLVM cannot make code here.") from error
    return llvm


def register(text: str, from_libm: Iterable[str]) -> str:
    """Compile a module with a `@handler`, and give the name that XLA knows it by."""
    name = f"alfamily_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name in _engines:
            return name
        llvm, process = _llvm(), ctypes.CDLL(None)
        for function in from_libm:
            if not hasattr(process, function):
                raise Unsuited(f"The C library has no {function}.")
            address = ctypes.cast(getattr(process, function), ctypes.c_void_p).value
            llvm.add_symbol(f"alfamily_{function}", address)
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        module = llvm.parse_assembly(text, llvm.create_context())
        module.verify()
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(None)(engine.get_function_address("handler"))
        engine.remove_module(module)
        module.close()
        try:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
        except jax.errors.JaxRuntimeError as error:
            raise Unsuited("XLA no longer takes this version of its interface.") from error
        _engines[name] = engine
    return name
