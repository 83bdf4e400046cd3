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


class Target(NamedTuple):
    is_cpu: bool
    is_exported: bool = False
    is_mapped: bool = False
    """Whether a `vmap` is around the call."""

    @staticmethod
    def default() -> "Target":
        return Target(jax.default_backend() == "cpu")

    @property
    def is_this_cpu(self) -> bool:
        return self.is_cpu and not self.is_exported


def for_target(function: Callable, shapes: Any, *arguments: Any, can_wait: bool) -> Any:
    """`function(target, *arguments)`, whose results have `shapes`, and no derivative.

    A function cannot wait if it has effects, such as a print, or if its results may be spread over
    a mesh: JAX must know of both as it traces. It then gets JAX's default target.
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
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(traced)]
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))


def _mapped(arrays: Sequence[Array], axes: Sequence, function: Callable, results: tuple) -> tuple:
    def mapped(target: Target, *arrays: Array) -> list:
        return jax.vmap(partial(function, target._replace(is_mapped=True)), tuple(axes))(*arrays)

    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    shapes = tuple(((size, *shape), dtype) for shape, dtype in results)
    return _choice_p.bind(*arrays, function=mapped, results=shapes), [0] * len(results)


def _uncompiled(*arrays: Array, function: Callable, **_: Any) -> list:
    """Under `jax.disable_jit`, as in an export, only plain JAX can run."""
    return function(Target.default()._replace(is_exported=True), *arrays)


def _lower(is_cpu: bool, context: Any, *values: Any, function: Callable, **_: Any) -> Any:
    target = Target(is_cpu, context.module_context.lowering_parameters.for_export)
    return mlir.lower_fun(partial(function, target), multiple_results=True)(context, *values)


_choice_p = Primitive("alfamily_for_target")
_choice_p.multiple_results = True
_choice_p.def_impl(_uncompiled)
_choice_p.def_abstract_eval(lambda *_, results, **__: [jax.core.ShapedArray(*r) for r in results])
batching.primitive_batchers[_choice_p] = _mapped
mlir.register_lowering(_choice_p, partial(_lower, False))
mlir.register_lowering(_choice_p, partial(_lower, True), platform="cpu")
