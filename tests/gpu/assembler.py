"""Lower a program for CUDA with no GPU, and give its kernels to NVIDIA's assembler."""

import re
import subprocess
from importlib.resources import files

import jax
from jax.extend.mlir import ir


def launches(function, *arguments):
    """The attributes of each kernel in the program, read as XLA reads them."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    found = []

    def visit(operation):
        is_a_call = operation.name == "stablehlo.custom_call"
        if is_a_call and operation.attributes["call_target_name"].value == "__gpu$xla.gpu.ptx":
            config = ir.Attribute.parse(
                operation.attributes["backend_config"].value, module.context
            )
            found.append({each.name: each.attr.value for each in ir.DictAttr(config)})
            entry = re.search(r"\.entry solve\((.*?)\)", found[-1]["kernel_data"], re.S)[1]
            assert entry.count(".param") == len(operation.operands) + len(operation.results)
        return ir.WalkResult.ADVANCE

    module.operation.walk(visit)
    return found


def assemble(launch, folder, architecture="sm_90"):
    """The bytes that it spills."""
    (folder / "solve.ptx").write_text(launch["kernel_data"])
    command = [files("nvidia.cuda_nvcc") / "bin/ptxas", "-v", f"-arch={architecture}", "solve.ptx"]
    report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    assert "warning" not in report and f".maxntid {launch['block_x']}" in launch["kernel_data"]
    assert int(re.search(r"Used (\d+) registers", report)[1]) * launch["block_x"] <= 2**16
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
