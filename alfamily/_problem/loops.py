"""JAX's loops, for a solve that `vmap` may spread over an explicit mesh axis.

A constant has no mesh in its type, and JAX 0.10 to 0.12 fail to batch a loop that starts with one.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def on_the_mesh(tree: Tree) -> Tree:
    """Every array whole on each device of the caller's mesh, if that has explicit axes."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda a: jax.sharding.reshard(a, jax.P()), tree)


def replicated(array: Any) -> Any:
    """Whole on each device. One that is split over explicit axes cannot be indexed freely."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, jax.NamedSharding(sharding.mesh, jax.P()))


def while_loop(goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.while_loop(goes_on, body, on_the_mesh(first))


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Tree], Tree], first: Tree) -> Tree:
    return lax.fori_loop(start, stop, body, on_the_mesh(first))
