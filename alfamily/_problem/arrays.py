"""Array operations that are safe on empty arrays, as a problem with no constraints needs."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .loops import while_loop

Tree = TypeVar("Tree")


def joined(*vectors: Array) -> Array:
    """`jnp.concatenate` without the empty vectors. Use it wherever one can be empty.

    XLA gives up simplifying an empty slice of such a join, in silence. On one core it then skips
    the rest of the program, and fails at the first LAPACK call with "untyped custom call".
    """
    return jnp.concatenate([v for v in vectors if v.size] or vectors[:1])


def largest(*arrays: Array) -> Array:
    """The largest magnitude in any of the arrays, or zero if they are all empty."""
    return jnp.max(jnp.abs(joined(*(a.ravel() for a in arrays))), initial=0)


def all_finite(*arrays: Array) -> Array:
    return jnp.all(jnp.isfinite(joined(*(a.ravel() for a in arrays))))


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def by_precision(like: Array, *, double: float, single: float) -> float:
    """The one of two constants that suits the array's dtype."""
    return double if epsilon(like) < 1e-10 else single


def scalar(value: ArrayLike, like: Array) -> Array:
    return jnp.asarray(value, like.dtype)


def scattered(like: Array, seed: Array | int = 0) -> Array:
    """A vector with no symmetry, whose entries have size 1/2 to 1. It needs no random key."""
    index = lax.iota(jnp.uint32, like.size) + jnp.asarray(seed * like.size + 1).astype(jnp.uint32)
    mixed = index * jnp.uint32(2654435761)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(2246822519)
    fraction = ((mixed ^ (mixed >> 13)) >> 8).astype(like.dtype) / 2**24 - 0.5
    return jnp.where(fraction < 0, fraction - 0.5, fraction + 0.5)


def first_code(conditions: Mapping[Any, ArrayLike], otherwise: int) -> Array:
    """The first integer key whose condition holds."""
    code = jnp.int32(otherwise)
    for key, holds in reversed(list(conditions.items())):
        code = jnp.where(holds, jnp.int32(key), code)
    return code


def is_among(code: Array, *codes: int) -> Array:
    return functools.reduce(operator.or_, (code == each for each in codes))


def stand_in(shape: Any) -> Any:
    """Some array of a given shape and dtype, which may be a random key's. An array is kept."""
    if not isinstance(shape, jax.ShapeDtypeStruct):
        return shape
    is_key = jnp.issubdtype(shape.dtype, jax.dtypes.prng_key)
    return jnp.zeros(shape.shape, shape.dtype) if is_key else np.ones(shape.shape, shape.dtype)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on two pytrees. Leaves that they share cost nothing."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(holds: Array | bool, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """A loop of one pass or none. `lax.cond` would copy the value, and under `vmap` always run."""
    if isinstance(holds, bool):
        return change(value) if holds else value
    return while_loop(
        lambda now: now[0], lambda now: (jnp.asarray(False), change(now[1])), (holds, value)
    )[1]
