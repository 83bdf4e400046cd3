"""The device on which a call from Python runs.

A launch on a GPU takes as long as its slowest solve, and one of its threads is many times slower
than a core. So little work goes to the CPU, and its results go back to the caller's device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from .._compiler import devices
from .._compiler.devices import Device
from . import sizes
from .algorithm import Algorithm
from .budget import Budget
from .clock import Clock

Result = TypeVar("Result")

SOLVES_PER_CORE = 32  # a core solves about so many while a GPU solves one
# The numbers in an iteration that take a core as long as a GPU takes over XLA's many launches.
HEAVY = 2**20


class Placement(NamedTuple):
    home: Device
    """The caller's: the one that the data are committed to, or else JAX's default."""
    is_committed: bool
    device: Device
    reason: str
    """Why it is that one, where the caller's is an accelerator."""

    def run(self, function: Callable[..., Result], *given: Any) -> Result:
        """Call it with `device` as JAX's default, and give its results on the caller's."""
        if self.device == self.home == devices.default_device():  # the usual case, kept quick
            return function(*given)
        if self.device == self.home:
            with jax.default_device(self.device):
                return function(*given)
        with jax.default_device(self.device):
            leaves, structure = jax.tree.flatten(function(*jax.device_get(given)))
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
        arrays = jax.device_get([leaves[k] for k in places])
        moved = jax.device_put(arrays, self.home if self.is_committed else None)
        for k, array in zip(places, moved, strict=True):
            leaves[k] = array
        return structure.unflatten(leaves)


def placement(
    algorithm: Algorithm, arrays: list, compile: str, clock: Clock, solves: int
) -> Placement:
    """`arrays` are those of the inputs that may be on a device."""
    committed = devices.committed_device(arrays)
    home = committed or devices.default_device()
    staying = Placement(home, committed is not None, home, "")
    if devices.platform_of(home) == "cpu":
        return staying
    cpu = devices.find("cpu")
    if compile == "xla":
        return staying._replace(reason='compile="xla" asks for it')
    if cpu is None:
        return staying._replace(reason="JAX has no CPU")
    if is_spread(arrays):
        return staying._replace(reason="the data are on a mesh")
    if algorithm.functions.work + sizes.numbers_in_a_lane(algorithm) >= HEAVY:
        return staying._replace(reason=f"an iteration goes through over {HEAVY:,} numbers")
    if (reason := reason_for_the_cpu(algorithm, compile, clock, solves)) is not None:
        return staying._replace(device=cpu, reason=reason)
    return staying._replace(reason="the batch is long")


def long_batch() -> int:
    """The fewest small solves that an accelerator gets."""
    return SOLVES_PER_CORE * devices.core_count()


def is_spread(arrays: list) -> bool:
    return any(hasattr(a, "sharding") and a.sharding.num_devices > 1 for a in arrays)


def reason_for_the_cpu(algorithm: Algorithm, compile: str, clock: Clock, solves: int) -> str | None:
    if algorithm.steps_on_host(compile, clock.limit):
        return "the solver steps on the host"
    if solves < long_batch():
        return "so little work is done sooner there"
    if compile == "auto":
        budget = Budget(algorithm, is_batch=True)
        if not (budget.fits_in(clock.limit) and budget.pays_to_compile(solves)):
            return "compiling would not pay"
    return None
