"""A batch of states as the rows of two matrices, so that moving one costs two copies, not fifty."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


class Rows(NamedTuple):
    floats: Array
    integers: Array


class Packing(Generic[Tree]):
    """Between `Rows` and pytrees like `example`, whose arrays have their batch axis last."""

    def __init__(self, example: Tree) -> None:
        self._leaves, self._structure = jax.tree.flatten(example)

    def blank(self, count: int) -> Rows:
        shapes = jax.eval_shape(self.pack, jax.tree.unflatten(self._structure, self._leaves))
        return Rows(*(jnp.zeros((count, part.shape[1]), part.dtype) for part in shapes))

    def pack(self, tree: Tree) -> Rows:
        flat = [a.reshape(math.prod(a.shape[:-1]), a.shape[-1]) for a in jax.tree.leaves(tree)]
        floats = jnp.concatenate([a for a in flat if _is_float(a)])
        integers = jnp.concatenate([a.astype(jnp.int32) for a in flat if not _is_float(a)])
        return Rows(floats.T, integers.T)

    def unpack(self, rows: Rows) -> Tree:
        matrices = jax.lax.optimization_barrier((rows.integers.T, rows.floats.T))
        used, found = [0, 0], []
        for leaf in self._leaves:
            kind, shape = _is_float(leaf), leaf.shape[:-1]
            part = matrices[kind][used[kind] : used[kind] + math.prod(shape)]
            found.append(part.reshape(*shape, part.shape[1]).astype(leaf.dtype))
            used[kind] += len(part)
        return jax.tree.unflatten(self._structure, found)


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
