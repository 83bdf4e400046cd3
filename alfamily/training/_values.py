"""A minibatch's constraint values, checked and matched with the rows that they belong to."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.layout import Layout, flatten, is_numbers
from .._problem.loops import replicated


class Values(NamedTuple):
    values: Array
    rows: Array | None
    """The row of each value, or `None` if every row has one, in order."""


def as_arrays(tree: Any) -> Any:
    return jax.tree.map(
        jnp.asarray, tree, is_leaf=lambda node: type(node) is list and is_numbers(node)
    )


def read(name: str, given: Any, index: Any, layout: Layout, dtype: Any) -> Values:
    if given is None and layout.size:
        raise ValueError(
            f"The optimiser was built with {name}=, so {name}= must be given here too. If an Optax "
            "wrapper drops it, put that wrapper inside: constrained(wrapper(optimizer), ...)."
        )
    leaves, structure = jax.tree.flatten(jax.tree.map(replicated, as_arrays(given)))
    if structure != layout.structure:
        raise ValueError(
            f"{name} has the structure {structure}, but the optimiser was built for "
            f"{layout.structure}. Give al.training.constrained an example of these values."
        )
    if any(leaf.dtype == bool for leaf in leaves):
        raise TypeError(f"{name} must be numbers, but is booleans. For a <= b, give a - b.")
    indices = _index_of_each_leaf(index, structure)
    rows, start = [], 0
    for leaf, shape, own_index in zip(leaves, layout.shapes, indices, strict=True):
        assert shape is not None
        expected = shape if own_index is None else own_index.shape + shape[1:]
        if leaf.shape != expected or (own_index is not None and not shape):
            raise ValueError(
                f"{name} has shape {leaf.shape}, but {expected} was expected, from the example of "
                f"shape {shape}. For a constraint on each example, give {name}_index as well."
            )
        rows.append(start + _rows_of(shape, own_index, layout.size))
        start += math.prod(shape)
    return Values(flatten(leaves, dtype), None if index is None else flatten(rows, jnp.int32))


def _index_of_each_leaf(index: Any, structure: Any) -> list[Array | None]:
    """One index serves every leaf. A pytree gives each its own, or `None` for a whole leaf."""
    index = jax.tree.map(replicated, as_arrays(index))
    if index is None or isinstance(index, Array):
        return [index] * structure.num_leaves
    return structure.flatten_up_to(index)


def _rows_of(shape: tuple[int, ...], index: Array | None, nowhere: int) -> Array:
    size = math.prod(shape)
    if index is None:
        return jnp.arange(size)
    width = size // shape[0]
    rows = index.reshape(-1, 1) * width + jnp.arange(width)[None]
    return jnp.where((rows >= 0) & (rows < size), rows, nowhere)  # an index out of range is padding
