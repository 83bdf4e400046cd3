"""Have LLVM turn a kernel into PTX, which the driver then compiles for the GPU that it has."""

import functools
import importlib.util
import os
import threading
from pathlib import Path
from typing import Any

from ...memory import release_memory
from .kernel import Kernel

VERSION = "+ptx75"  # which needs a driver for CUDA 11.5 or later
AMPERE = 80  # the last compute capability to add an instruction that is of use here
MOST_THREADS, MOST_BLOCKS = 1024, 2**31 - 1


def _register(function: str, name: str, end: int) -> str:
    return f"""
declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()
define internal i64 @{function}() alwaysinline nounwind {{
  %narrow = call range(i32 0, {end}) i32 @llvm.nvvm.read.ptx.sreg.{name}.x()
  %wide = zext i32 %narrow to i64
  ret i64 %wide
}}"""


_BUILT_IN = f"""
{_register("thread", "tid", MOST_THREADS)}
{_register("block", "ctaid", MOST_BLOCKS)}
{_register("blocks", "nctaid", MOST_BLOCKS)}
declare float @llvm.nvvm.rcp.approx.ftz.f(float)
define internal float @rough_reciprocal(float %a) alwaysinline nounwind {{
  %found = call float @llvm.nvvm.rcp.approx.ftz.f(float %a)
  ret float %found
}}
declare void @llvm.nvvm.barrier0()
define internal void @barrier() alwaysinline convergent nounwind {{
  call void @llvm.nvvm.barrier0()
  ret void
}}
"""
_lock = threading.Lock()


def ptx(kernel: Kernel, capability: int = AMPERE) -> str:
    """It runs on any GPU of that compute capability, times ten, or of a later one."""
    with _lock:
        llvm, generator = _llvm(min(capability, AMPERE))
        text = kernel.text + _BUILT_IN
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = generator.triple, str(generator.target_data)
            if kernel.from_libm:
                _link(module, llvm.parse_bitcode(libdevice().read_bytes(), context))
            module.verify()
            tuning = llvm.create_pipeline_tuning_options(speed_level=1)  # 2 only takes longer
            tuning.slp_vectorization = tuning.loop_vectorization = False
            passes = llvm.create_pass_builder(generator, tuning)
            passes.getModulePassManager().run(module, passes)
            found = generator.emit_assembly(module)
    release_memory()
    return found


@functools.cache
def _llvm(capability: int) -> tuple[Any, Any]:
    import llvmlite.binding as llvm  # only here, since importing it takes a while

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    return llvm, target.create_target_machine(f"sm_{capability}", VERSION, opt=2)


def _link(module: Any, library: Any) -> None:
    """What the kernel does not call is then dropped."""
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if not function.is_declaration and function.name != "solve":
            function.linkage = "internal"


def libdevice() -> Path:
    """NVIDIA's library of elementary functions, from where JAX takes it."""
    wheels = importlib.util.find_spec("nvidia")
    folders = (wheels and wheels.submodule_search_locations) or ()
    roots = [Path(folder, name) for folder in folders for name in ("cu13", "cuda_nvcc")]
    for root in [os.environ.get("CUDA_ROOT"), *roots, "/usr/local/cuda"]:
        if root and (path := Path(root, "nvvm/libdevice/libdevice.10.bc")).is_file():
            return path
    raise FileNotFoundError("NVIDIA's libdevice is not installed, nor under CUDA_ROOT")
