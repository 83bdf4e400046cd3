"""Put a choice of code off until it is known where that code will run.

A trace may be lowered for a GPU, or exported to a process that has neither native code nor Python
to call back. Only the form that is chosen is ever traced.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from . import devices
from .devices import Platform


class Target(NamedTuple):
    platform: Platform
    is_exported: bool = False
    calls: int | None = None
    """How many a `vmap` makes, if one is around the call."""

    @staticmethod
    def default() -> "Target":
        return Target(devices.default_platform())

    @property
    def is_this_cpu(self) -> bool:
        return self.platform == "cpu" and not self.is_exported

    def times(self, calls: int) -> "Target":
        return self._replace(calls=max(1, (self.calls or 1) * calls))


def for_target(function: Callable, shapes: Any, *arguments: Any, can_wait: bool) -> Any:
    """`function(target, *arguments)`, whose results have `shapes`, and no derivative.

    A function cannot wait if it has effects, such as a print, or if its results' types may have
    a mesh's axes: JAX must know of both as it traces. It then gets JAX's default target.
    """
    leaves, given = jax.tree.flatten(jax.lax.stop_gradient(arguments))
    if not can_wait:
        return function(Target.default(), *given.unflatten(leaves))
    found = _choice_p.bind(
        *leaves,
        function=lambda target, *a: jax.tree.leaves(function(target, *given.unflatten(a))),
        results=tuple((a.shape, a.dtype) for a in jax.tree.leaves(shapes)),
    )
    return jax.tree.structure(shapes).unflatten(found)


def is_on_a_mesh(traced: Any) -> bool:
    return not all(mesh.empty for mesh in _meshes(traced))


def has_typed_axes(traced: Any) -> bool:
    """Whether arrays have a mesh's axes in their types. Along automatic ones XLA places them."""
    return any(mesh.explicit_axes or mesh.manual_axes for mesh in _meshes(traced))


def _meshes(traced: Any) -> list:
    own = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(traced))
    return [jax.sharding.get_abstract_mesh(), *own]


def _mapped(arrays: Sequence[Array], axes: Sequence, function: Callable, results: tuple) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)

    def mapped(target: Target, *arrays: Array) -> list:
        own = target if target.is_exported else target.times(size)  # an export's may be a symbol
        return jax.vmap(partial(function, own), tuple(axes))(*arrays)

    shapes = tuple(((size, *shape), dtype) for shape, dtype in results)
    return _choice_p.bind(*arrays, function=mapped, results=shapes), [0] * len(results)


def _uncompiled(*arrays: Array, function: Callable, **_: Any) -> list:
    """Under `jax.disable_jit`, as in an export, only plain JAX can run."""
    return function(Target.default()._replace(is_exported=True), *arrays)


def _lower(platform: Platform, context: Any, *values: Any, function: Callable, **_: Any) -> Any:
    target = Target(platform, context.module_context.lowering_parameters.for_export)
    return mlir.lower_fun(partial(function, target), multiple_results=True)(context, *values)


_choice_p = Primitive("alfamily_for_target")
_choice_p.multiple_results = True
_choice_p.def_impl(_uncompiled)
_choice_p.def_abstract_eval(lambda *_, results, **__: [jax.core.ShapedArray(*r) for r in results])
batching.primitive_batchers[_choice_p] = _mapped
mlir.register_lowering(_choice_p, partial(_lower, "other"))
mlir.register_lowering(_choice_p, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_choice_p, partial(_lower, "cuda"), platform="cuda")
