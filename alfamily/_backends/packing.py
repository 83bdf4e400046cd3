"""A state as two arrays, so that moving it costs two copies and not fifty."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.layout import namespace

Tree = TypeVar("Tree")


class Packed(NamedTuple):
    floats: Any
    integers: Any


class Packing(Generic[Tree]):
    """For pytrees like `example`."""

    def __init__(self, example: Tree) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)

    def blank(self, *leading: int) -> Packed:
        floats = [a for a in self._leaves if _is_float(a)]
        sizes = sum(a.size for a in floats), sum(a.size for a in self._leaves if not _is_float(a))
        dtype = np.result_type(*(a.dtype for a in floats))
        return Packed(
            np.zeros((*leading, sizes[0]), dtype), np.zeros((*leading, sizes[1]), np.int32)
        )

    def pack(self, tree: Tree) -> Packed:
        xp, flat = namespace(tree), [a.ravel() for a in jax.tree.leaves(tree)]
        floats = xp.concatenate([a for a in flat if _is_float(a)])
        return Packed(
            floats, xp.concatenate([a.astype(np.int32) for a in flat if not _is_float(a)])
        )

    def unpack(self, packed: Packed) -> Tree:
        sources, used, found = (packed.integers, packed.floats), [0, 0], []
        for like in self._leaves:
            kind = _is_float(like)
            part = sources[kind][used[kind] : used[kind] + math.prod(like.shape)]
            found.append(part.reshape(like.shape).astype(like.dtype))
            used[kind] += len(part)
        return jax.tree.unflatten(self._structure, found)


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
