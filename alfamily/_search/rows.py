"""Pytrees with a row for each solve, in NumPy outside a JAX transformation and in JAX inside one.

So one text of the search serves both, and a plain call has nothing to compile but the solve.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.layout import is_outermost

Tree = TypeVar("Tree")


def arrays() -> Any:
    return np if is_outermost() else jnp


def without_derivatives(tree: Tree) -> Tree:
    return tree if is_outermost() else jax.lax.stop_gradient(tree)


def taken(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda a: arrays().asarray(a)[rows], tree)


def stacked(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda *both: arrays().concatenate(both), first, second)


def chosen(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Row by row."""

    def where(a: Any, b: Any) -> Any:
        return arrays().where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(where, if_true, if_false)
