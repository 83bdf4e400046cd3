"""Split a pytree into what is traced and what decides whether to compile again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from .._jaxpr.signature import ByIdentity, hashable
from .._problem.layout import ARRAY_TYPES


class Skeleton(NamedTuple):
    """A pytree without its arrays. It can be hashed."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def others(self) -> list[Any]:
        """The leaves that are not arrays, and `None` for each that is."""
        return [leaf and _unwrapped(leaf[1]) for leaf in self.leaves]

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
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
    return arrays, Skeleton(structure, tuple(rest))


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
