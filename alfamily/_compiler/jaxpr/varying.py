"""Under `jax.shard_map`, hide from JAX's types that each device has values of its own.

There an array's type names the mesh axes over which it varies, and a loop must carry the same types
from its first pass. Code that never speaks to another device can run with those axes forgotten.
Only foreign operations get them back, as they were traced.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[str]

forgotten: ContextVar[Axes] = ContextVar("forgotten", default=frozenset())
"""The axes that `bind` gives back to an equation's operands, and takes from its results."""


@contextmanager
def forgetting(axes: Axes) -> Iterator[None]:
    token = forgotten.set(axes)
    try:
        yield
    finally:
        forgotten.reset(token)


def axes_of(tree: Any) -> Axes:
    """Those over which any of some arrays, or abstract values, varies."""
    types = (getattr(leaf, "aval", leaf) for leaf in jax.tree.leaves(tree))
    marks = (getattr(each, "manual_axis_type", None) for each in types)
    return frozenset().union(*(mark.varying for mark in marks if mark is not None))


def retyped(array: Any, axes: Axes) -> Any:
    """The same numbers, as varying over these axes. Unlike `pcast`, its derivative sums nothing."""
    old = axes_of(array)
    return array if old == axes else _retype_p.bind(array, old=old, new=axes)


def forget(array: Any, axes: Axes, shared_over: Axes = frozenset()) -> Any:
    """A derivative in the array is summed over those of `shared_over` that it is shared by."""
    if isinstance(array, jax.core.Tracer) and (missing := shared_over - axes_of(array)):
        array = jax.lax.pcast(array, tuple(missing), to="varying")
    return retyped(array, axes_of(array) - axes)


def recall(array: Any, axes: Axes) -> Any:
    return retyped(array, axes_of(array) | axes)


def _retyped_type(like: Any, old: Axes, new: Axes) -> Any:
    sharding = like.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return like.update(
        sharding=sharding, manual_axis_type=like.manual_axis_type.update(varying=new)
    )


_retype_p = Primitive("alfamily_retype")
_retype_p.def_impl(lambda array, **_: array)
_retype_p.def_abstract_eval(_retyped_type)
ad.deflinear2(_retype_p, lambda change, _, old, new: [retyped(change, old)])
batching.primitive_batchers[_retype_p] = lambda arrays, places, **given: (
    _retype_p.bind(*arrays, **given),
    places[0],
)
mlir.register_lowering(_retype_p, lambda _, value, **__: [value])
