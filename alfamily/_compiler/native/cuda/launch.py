"""Launch a kernel from a JAX program."""

from collections.abc import Sequence

import jax
from jax import Array, ShapeDtypeStruct

from .kernel import Kernel

_ESCAPES = str.maketrans({character: f"\\{ord(character):02X}" for character in '\\"\n\t'})


def launch(
    kernel: Kernel,
    ptx: str,
    blocks: int,
    arrays: Sequence[Array],
    results: Sequence[ShapeDtypeStruct],
) -> list[Array]:
    """The kernel's parameters are the arrays, and then the results.

    This custom call needs no code on the host, and JAX 0.10 to 0.12 all have it. But it is internal
    to XLA, so `self_test.py` tries it before it is trusted.
    """
    attributes = (
        f'{{name = "solve", kernel_type = "ptx", kernel_data = "{ptx.translate(_ESCAPES)}", '
        f"grid_x = {blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {kernel.threads}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
    )
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx", results, custom_call_api_version=2, legacy_backend_config=attributes
    )
    return list(call(*arrays))
