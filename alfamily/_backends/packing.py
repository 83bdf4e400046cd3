"""Many small arrays as two, so that moving them costs two copies and not fifty."""

import math
import operator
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

    def blank(self, *leading: int, xp: Any = np) -> Packed:
        floats = [a for a in self._leaves if _is_float(a)]
        sizes = sum(a.size for a in floats), sum(a.size for a in self._leaves if not _is_float(a))
        dtype = np.result_type(*(a.dtype for a in floats))
        return Packed(
            xp.zeros((*leading, sizes[0]), dtype), xp.zeros((*leading, sizes[1]), np.int32)
        )

    def pack(self, tree: Tree) -> Packed:
        flat = [a.ravel() for a in jax.tree.leaves(tree) if a.size]  # see `arrays.joined`
        integers = [a.astype(np.int32) for a in flat if not _is_float(a)]
        return Packed(*map(namespace(tree).concatenate, (list(filter(_is_float, flat)), integers)))

    def unpack(self, packed: Packed) -> Tree:
        sources, used, found = (packed.integers, packed.floats), [0, 0], []
        for like in self._leaves:
            kind = _is_float(like)
            part = sources[kind][used[kind] : used[kind] + math.prod(like.shape)]
            found.append(part.reshape(like.shape).astype(like.dtype))
            used[kind] += len(part)
        return jax.tree.unflatten(self._structure, found)


class Scalars:
    """Gathers the scalars of pytrees like `example`: its floats of one dtype, counts and flags."""

    def __init__(self, example: Any, dtype: np.dtype) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        kinds = [dtype, np.dtype(np.int32), np.dtype(bool)]
        self._groups = [
            1 + kinds.index(a.dtype) if a.ndim == 0 and a.dtype in kinds else 0 for a in leaves
        ]
        self.other_count, self._counts = self._groups.count(0), self._groups.count(2)
        order = np.argsort(np.argsort(self._groups, kind="stable"))
        self._in_order = operator.itemgetter(*order.tolist())

    def gathered(self, tree: Any) -> tuple[list, Any, Any]:
        """The other leaves, a vector of the floats, and one of the counts and then the flags."""
        pairs = list(zip(jax.tree.leaves(tree), self._groups, strict=True))
        others, floats, counts, flags = ([a for a, own in pairs if own == k] for k in range(4))
        return others, jnp.stack(floats), jnp.stack(counts + flags, dtype=np.int32)

    def scattered(self, others: list, floats: Any, integers: np.ndarray) -> Any:
        counts, flags = integers[: self._counts], integers[self._counts :].astype(bool)
        leaves = [*others, *np.asarray(floats).flat, *counts.flat, *flags.flat]
        return self._structure.unflatten(self._in_order(leaves))


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
