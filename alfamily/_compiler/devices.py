"""Which device JAX would use, and what kind it is."""

import os
from typing import Any, Literal, TypeAlias

import jax
import jax.core

Device: TypeAlias = Any
"""`jax.Device`, which type checkers do not take for a type."""
Platform = Literal["cpu", "cuda", "other"]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> Device:
    """Unlike `jax.default_backend`, it follows `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform_of(device: Device) -> Platform:
    if device.platform == "cpu":
        return "cpu"
    return "cuda" if "cuda" in device.client.platform_version else "other"  # AMD's is a "gpu" too


def compute_capability(device: Device) -> int:
    """Of an NVIDIA GPU, times ten."""
    return round(10 * float(device.compute_capability))


def default_platform() -> Platform:
    return platform_of(default_device())


def find(platform: Platform) -> Device | None:
    """One of this process's, and the default one if that is of this kind."""
    if default_platform() == platform:
        return default_device()
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None


def committed_device(arrays: list) -> Device | None:
    """That of the first array that is committed to just one."""
    placed = (a for a in arrays if isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer))
    return next((a.device for a in placed if a.committed and len(a.devices()) == 1), None)


def is_on_an_accelerator(tree: Any) -> bool:
    """Whether any of its arrays is, on just one. A traced one is nowhere yet."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    placed = (list(a.devices()) for a in arrays if not isinstance(a, jax.core.Tracer))
    return any(len(own) == 1 and platform_of(own[0]) != "cpu" for own in placed)
