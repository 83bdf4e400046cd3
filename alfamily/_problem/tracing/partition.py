"""Split a pytree into what is traced and what decides whether to compile again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._compiler.jaxpr.signature import ByIdentity, hashable
from ..layout import ARRAY_TYPES


class Skeleton(NamedTuple):
    """A pytree without its arrays. It can be hashed."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]
    key_kinds: tuple[Any, ...]
    """For each array, the generator of the random keys whose bits it holds, or `None`."""

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = (
            array if kind is None else jax.random.wrap_key_data(array, impl=kind)
            for array, kind in zip(arrays, self.key_kinds, strict=False)
        )
        leaves = [next(remaining) if leaf is None else _unwrapped(leaf[1]) for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, rest = [], []
    for leaf in leaves:
        if is_array(leaf):
            arrays.append(leaf)
            rest.append(None)
        else:
            rest.append((type(leaf), hashable(leaf)))
    kinds = tuple(jax.random.key_impl(a) if is_key(a) else None for a in arrays)
    return list(map(bits_if_key, arrays)), Skeleton(structure, tuple(rest), kinds)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def bits_if_key(array: Any) -> Any:
    """NumPy cannot hold a random key."""
    return jax.random.key_data(array) if is_key(array) else array


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, Float):
        return True
    return isinstance(leaf, ARRAY_TYPES) and (
        isinstance(leaf, jax.Array) or leaf.dtype.kind in "biufc"
    )


class Float(float):
    """A Python float that `split` treats as an array, so that its value may change freely."""


def floats_as_data(args: Any) -> Any:
    """Mark the floats in `args`. Those inside an Equinox module are settings, and stay."""
    return jax.tree.map(
        lambda leaf: Float(leaf) if type(leaf) is float else leaf,
        args,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )


def _unwrapped(leaf: Any) -> Any:
    return leaf.value if isinstance(leaf, ByIdentity) else leaf
