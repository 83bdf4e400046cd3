"""A machine with two GPUs, as the package sees it. They are this process's further CPU devices."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax
from jax.interpreters import mlir

from alfamily._compiler import devices, target
from alfamily._compiler.native.cuda import launch
from tests.gpu import emulator


class Machine(NamedTuple):
    cpu: jax.Device
    gpus: list
    launches: list
    """The kernel and the number of blocks, for each launch that has been traced."""


def _for_the_default_device(*given, **named):
    return target._lower(devices.default_platform(), *given, **named)


@contextmanager
def emulating():
    """Kernels run in the emulator. It gives the list of launches."""
    launches = []

    def recording(kernel, ptx, blocks, *rest):
        launches.append((kernel, blocks))
        return emulator.launch(kernel, ptx, blocks, *rest)

    with mock.patch.object(launch, "launch", recording):
        yield launches


@contextmanager
def with_gpus(platform="cuda"):
    """The first is JAX's default device."""
    cpu, *gpus = jax.devices("cpu")
    platform_of = lambda device: platform if device in gpus else "cpu"
    mlir.register_lowering(target._choice_p, _for_the_default_device, platform="cpu")
    with (
        mock.patch.object(devices, "platform_of", platform_of),
        mock.patch.object(devices, "compute_capability", lambda _: 90),
        jax.default_device(gpus[0]),
        emulating() as launches,
    ):
        yield Machine(cpu, gpus, launches)
