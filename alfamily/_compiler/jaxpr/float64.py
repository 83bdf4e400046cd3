"""A part of a program that works in float64, whether or not JAX's float64 is on.

`jax.enable_x64` around a trace is not enough. `vmap` and lowering go through that trace later, with
the setting off, and then round some of its constants and indices. Here they have it on as well.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

Result = TypeVar("Result")


def in_float64(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call it with its floats widened. It closes over no traced array, and has no derivative."""

    def widened(array: Array) -> Array:
        return array.astype(jnp.float64) if array.dtype.kind == "f" else array

    return _bound(lambda *given: function(*jax.tree.map(widened, given)), arguments)


def _bound(function: Callable, arguments: Sequence) -> Any:
    with jax.enable_x64():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = _call_p.bind(*jax.tree.leaves(arguments), program=program)
    return jax.tree.structure(shapes).unflatten(found)


def _run(*arrays: Array, program: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64():
        return jaxpr_as_fun(program)(*arrays)


def _mapped(arrays: Sequence[Array], axes: Sequence, program: ClosedJaxpr) -> tuple:
    found = _bound(jax.vmap(jaxpr_as_fun(program), tuple(axes)), arrays)
    return found, [0] * len(found)


def _lower(context: Any, *values: Any, program: ClosedJaxpr) -> Any:
    with jax.enable_x64():
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(context, *values)


_call_p = Primitive("alfamily_in_float64")
_call_p.multiple_results = True
_call_p.def_impl(_run)
_call_p.def_abstract_eval(lambda *_, program: program.out_avals)
batching.primitive_batchers[_call_p] = _mapped
mlir.register_lowering(_call_p, _lower)
