"""What can be learnt of a GPU's kernels without one: `python -m benchmarks.kernels [workloads]`.

Each workload is lowered for CUDA at its full size, and NVIDIA's assembler compiles its kernels for
an H100. A few of its problems then run in the tests' emulator, in the same shape, beside the CPU.
The exit status is 1 if their answers differ.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax

from alfamily._backends import forms, placement
from tests.gpu.assembler import assemble, launches
from tests.gpu.stand_in import with_gpus

from .gpu import AGREEMENT, error
from .gpu_workloads import WORKLOADS

SHRINK = 256


def assembled(name: str) -> str:
    run, began = WORKLOADS[name].make(WORKLOADS[name].count), time.perf_counter()
    kernels = {launch["kernel_data"]: launch for launch in launches(run)}.values()
    lowered = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        spilled = sum(assemble(launch, Path(folder)) for launch in kernels)
    if not kernels:
        return "XLA keeps it"
    return (
        f"{len(kernels)} kernel(s), lowered in {lowered - began:.1f} s and assembled in "
        f"{time.perf_counter() - lowered:.1f} s, with {spilled:,} bytes of spills"
    )


def emulated(name: str, dtype: str) -> tuple[bool, str]:
    workload, shapes = WORKLOADS[name], forms.on_a_gpu
    count = max(1, workload.count // SHRINK)
    expected, is_solved = jax.device_get(workload.make(count)())
    with (
        with_gpus() as machine,
        mock.patch.object(placement, "reason_for_the_cpu", lambda *_: None),
        mock.patch.object(forms, "on_a_gpu", lambda own, _: shapes(own, workload.count)),
    ):
        answers, is_solved_too = jax.device_get(workload.make(count)())
    off, kernel = error(name, answers, expected), machine.launches and machine.launches[-1][0]
    shape = f"{kernel.calls} lanes of {kernel.threads // kernel.calls}" if kernel else "XLA"
    return off <= AGREEMENT[dtype] and is_solved_too.sum() >= is_solved.sum(), (
        f"as {shape}, {is_solved_too.sum()} of {is_solved.size} solved "
        f"(the CPU: {is_solved.sum()}), off by {off:.0e}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--dtype", default="float32", choices=list(AGREEMENT))
    given = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", given.dtype == "float64")
    verdicts = []
    for name in given.names:
        is_right, words = emulated(name, given.dtype)
        print(
            f"{name} {'agrees' if is_right else 'DIFFERS'} {words}; {assembled(name)}", flush=True
        )
        verdicts.append(is_right)
    sys.exit(not all(verdicts))
