import sys
from unittest import mock

import jax
import pytest

from alfamily._compiler import devices
from alfamily._compiler.native.cuda import launch
from tests.gpu.stand_in import Machine, with_gpus

collect_ignore_glob = ["*"] * (sys.platform != "linux")  # for the emulator, and NVIDIA's wheel


@pytest.fixture
def stand_in():
    with with_gpus() as machine:
        yield machine


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def machine(request):
    """Runs a test on the stand-in, and on a real GPU if there is one."""
    if request.param == "emulated":
        yield request.getfixturevalue("stand_in")
        return
    if devices.default_platform() != "cuda":
        pytest.skip("JAX has no NVIDIA GPU")
    launches, real = [], launch.launch

    def recording(kernel, ptx, blocks, *rest):
        launches.append((kernel, blocks))
        return real(kernel, ptx, blocks, *rest)

    with mock.patch.object(launch, "launch", recording):
        yield Machine(jax.devices("cpu")[0], jax.local_devices(), launches)
