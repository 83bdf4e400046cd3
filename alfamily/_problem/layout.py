"""Between the user's pytrees and flat vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from .._compiler.devices import is_on_an_accelerator
from .arrays import joined

PyTree = Any
"""Arrays in containers of any kind."""

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
_NUMBER_TYPES = (int, float, complex, np.number)
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


@dataclass(frozen=True)
class Layout:
    """Where each array of a pytree lies in a flat vector. A leaf left out has no shape."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @property
    def is_one_array(self) -> bool:
        return self.structure == jax.tree.structure(0)

    def __str__(self) -> str:
        """Such as `shape (3,)`, or `shapes [(3,), ()] in PyTreeDef([*, *])`."""
        shapes = [shape for shape in self.shapes if shape is not None]
        return f"shape {shapes[0]}" if self.is_one_array else f"shapes {shapes} in {self.structure}"

    def unflatten(self, flat: Any, others: Sequence[Any] | None = None) -> Any:
        """The pytree, behind any leading axes of `flat`. `others` fills the leaves left out."""
        leaves, start, fill = [], 0, iter(others or ())
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(fill, None))
                continue
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)


def flatten(leaves: Sequence[Any], dtype: Any, xp: Any = jnp) -> Array:
    vectors = [xp.zeros(0, dtype), *(xp.asarray(a, dtype).ravel() for a in leaves)]
    return joined(*vectors) if xp is jnp else xp.concatenate(vectors)


def flatten_rows(tree: Any, count: int, dtype: Any, xp: Any = None) -> Any:
    """The floating-point arrays of a batch, side by side in a matrix with a row for each entry."""
    xp, leaves = xp or namespace(tree), filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    matrices = [xp.asarray(a, dtype).reshape(count, a.size // count) for a in leaves]
    return xp.concatenate(matrices or [np.zeros((count, 0), dtype)], axis=1)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))


def strongly_typed(array: Any) -> Any:
    """JAX compiles anew for a weakly typed array, such as `jnp.full(2, 1.0)` gives."""
    return jnp.asarray(array, array.dtype) if getattr(array, "weak_type", False) else array


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_outermost() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _OUTERMOST


def namespace(tree: Any) -> Any:
    """NumPy unless a value is traced: outside `jit`, `jax.numpy` compiles each operation."""
    return jnp if is_traced(tree) else np


def batch_namespace(tree: Any) -> Any:
    """Likewise, but a batch that is on an accelerator must not come to the host."""
    return jnp if is_on_an_accelerator(tree) else namespace(tree)


def is_numbers(node: Any) -> bool:
    """Whether this is a list or a plain tuple of numbers, or of equally long such lists."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, _NUMBER_TYPES) and not isinstance(item, bool) for item in node):
        return True
    return all(map(is_numbers, node)) and len({np.shape(item) for item in node}) == 1


def as_variables(
    start: Any, name: str, batched: bool = False
) -> tuple[Layout, list, list, np.dtype]:
    """A start's layout, its variable arrays, its other leaves, and the dtype of the solve.

    Numbers and integer arrays become variables, except inside an Equinox module, where only
    floating-point arrays do. With `batched`, the layout is that of one entry on the leading axis.
    """
    if not isinstance(start, ARRAY_TYPES) or start.dtype.kind != "f":
        start = jax.tree.map(_to_floats, start, is_leaf=_is_converted_whole)
    leaves, structure = jax.tree.flatten(start)
    chosen = [isinstance(a, ARRAY_TYPES) and jnp.issubdtype(a.dtype, jnp.inexact) for a in leaves]
    variables = [leaf for leaf, is_variable in zip(leaves, chosen, strict=True) if is_variable]
    others = [leaf for leaf, is_variable in zip(leaves, chosen, strict=True) if not is_variable]
    shapes = (a.shape[batched:] if c else None for a, c in zip(leaves, chosen, strict=True))
    layout = Layout(structure, tuple(shapes))
    if layout.size == 0:
        raise ValueError(f"{name} must hold at least one number to vary, but is {start!r:.200}.")
    return layout, variables, others, _common_dtype(variables, name)


def _is_converted_whole(node: Any) -> bool:
    return isinstance(node, eqx.Module) or is_numbers(node)


class _Untyped(np.ndarray):
    """Numbers that had no floating-point dtype, and so take that of the other leaves."""


def _to_floats(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer):
        return leaf.astype(float)
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "iu":
        return leaf
    if is_numbers(leaf) or (
        isinstance(leaf, (np.ndarray, *_NUMBER_TYPES)) and type(leaf) is not bool
    ):
        return np.asarray(np.asarray(leaf) * 1.0).view(_Untyped)
    return leaf


def _common_dtype(variables: list, name: str) -> np.dtype:
    if any(a.dtype.kind == "c" for a in variables):
        raise TypeError(
            f"{name} must be real, but is complex. Give its real and imaginary parts as separate "
            "variables, and join them inside your functions with jax.lax.complex."
        )
    typed = [a for a in variables if not isinstance(a, _Untyped)] or variables
    widest = max((a.dtype for a in typed), key=lambda dtype: dtype.itemsize)
    if widest.itemsize < 4:
        raise TypeError(
            f"{name} must be float32 or float64, but is {widest}, which is too coarse to solve in. "
            "Convert it with .astype(jnp.float32)."
        )
    return jax.dtypes.canonicalize_dtype(widest)
