"""Choose between native code and XLA's own only when the platform is known.

A trace may be lowered for a GPU, or exported to a process that does not have this code. Only the
form that is chosen is ever traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..core.interface import Unsuited


def native_or_portable(native: Callable, portable: Callable, shapes: Any, *arguments: Any) -> Any:
    """`native(is_mapped, *arguments)` or `portable(*arguments)`, whose results have `shapes`.

    `is_mapped` tells whether a `vmap` is around the call. If `native` raises `Unsuited`, the other
    is taken. The results have no derivative.
    """
    leaves, given = jax.tree.flatten(jax.lax.stop_gradient(arguments))
    found = _choice_p.bind(
        *leaves,
        native=lambda is_mapped, *a: jax.tree.leaves(native(is_mapped, *given.unflatten(a))),
        portable=lambda *a: jax.tree.leaves(portable(*given.unflatten(a))),
        results=tuple((a.shape, a.dtype) for a in jax.tree.leaves(shapes)),
    )
    return jax.tree.structure(shapes).unflatten(found)


def _mapped(
    arrays: Sequence[Array], axes: Sequence, native: Callable, portable: Callable, results: tuple
) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    found = _choice_p.bind(
        *arrays,
        native=lambda _, *a: jax.vmap(lambda *own: native(True, *own), tuple(axes))(*a),
        portable=jax.vmap(portable, tuple(axes)),
        results=tuple(((size, *shape), dtype) for shape, dtype in results),
    )
    return found, [0] * len(found)


def _lower(context: Any, *values: Any, portable: Callable, **_: Any) -> Any:
    return mlir.lower_fun(portable, multiple_results=True)(context, *values)


def _lower_for_cpu(context: Any, *values: Any, native: Callable, **others: Any) -> Any:
    def either(*arrays: Array) -> list:
        try:
            return native(False, *arrays)
        except Unsuited:
            return others["portable"](*arrays)

    if context.module_context.lowering_parameters.for_export:
        return _lower(context, *values, **others)
    return _lower(context, *values, portable=either)


_choice_p = Primitive("alfamily_native_or_portable")
_choice_p.multiple_results = True
_choice_p.def_impl(lambda *arrays, portable, **_: portable(*arrays))
_choice_p.def_abstract_eval(lambda *_, results, **__: [jax.core.ShapedArray(*r) for r in results])
batching.primitive_batchers[_choice_p] = _mapped
mlir.register_lowering(_choice_p, _lower)
mlir.register_lowering(_choice_p, _lower_for_cpu, platform="cpu")
