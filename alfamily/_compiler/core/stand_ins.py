"""Factorisations, sorting and running sums, written in JAX with operations that have a lowering.

Each pass of a factorisation works on the whole matrix, under masks. Where a small one is written
out the masks are constants, and only the textbook's arithmetic is left.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..jaxpr.walk import aval


def _places(n: int) -> Array:
    return lax.iota(jnp.int32, n)


def _row(a: Array, k: Array) -> Array:
    return jnp.sum(jnp.where((_places(len(a)) == k)[:, None], a, 0), axis=0, dtype=a.dtype)


def _entry(v: Array, k: Array) -> Array:
    return _row(v[:, None], k)[0]


def _less_outer(a: Array, rows: Array, columns: Array, left: Array, right: Array) -> Array:
    """Subtract the outer product, in the marked rows and columns."""
    outer = jnp.where(rows, left, 0)[:, None] * jnp.where(columns, right, 0)[None]
    return jnp.where(rows[:, None] & columns[None], a - outer, a)


def _cholesky(a: Array) -> Array:
    """As LAPACK gives it to JAX: NaN if the matrix is not positive definite."""
    places = _places(len(a))

    def eliminate(a: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        column = _row(a.T, k)
        root = jnp.sqrt(_entry(column, k))
        column = jnp.where(places > k, column * (1 / root), jnp.where(places == k, root, 0))
        return _less_outer(a, places > k, places > k, column, column), (column, root)

    columns, roots = lax.scan(eliminate, a, places)[1]
    return columns.T * jnp.where(jnp.all(roots > 0), jnp.ones((), a.dtype), jnp.nan)


def _triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    b, places = b if left_side else b.T, _places(len(a))

    def substitute(b: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        column, k = given
        x = _row(b, k) if unit_diagonal else _row(b, k) * (1 / _entry(column, k))
        later = places > k if lower else places < k
        return _less_outer(b, later, jnp.ones(x.shape, bool), column, x), x

    found = lax.scan(substitute, b, (a.T, places), reverse=not lower)[1]
    return found if left_side else found.T


def _swapped(a: Array, k: Array, other: Array) -> Array:
    """Rows k and `other`, which is not above it."""
    rows = _places(len(a))[:, None]
    below = jnp.where((rows > k) & (rows == other), _row(a, k)[None], a)
    return jnp.where(rows == k, _row(jnp.where(rows >= k, a, 0), other)[None], below)


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting."""
    rows, columns = map(_places, a.shape)

    def eliminate(a: Array, k: Array) -> tuple[Array, Array]:
        chosen = lax.argmax(jnp.where(rows >= k, jnp.abs(_row(a.T, k)), -1), 0, jnp.int32)
        a = _swapped(a, k, chosen)
        pivot = _entry(column := _row(a.T, k), k)
        column /= jnp.where(pivot == 0, 1, pivot)
        a = jnp.where((rows > k)[:, None] & (columns == k)[None], column[:, None], a)
        return _less_outer(a, rows > k, columns > k, column, _row(a, k)), chosen

    a, pivots = lax.scan(eliminate, a, _places(min(a.shape)))
    return a, pivots, _permutation(pivots, len(a))


def _permutation(pivots: Array, permutation_size: int) -> Array:
    def swap(order: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        return _swapped(order, *given), None

    first = _places(permutation_size)[:, None]
    return lax.scan(swap, first, (_places(len(pivots)), pivots))[0][:, 0]


def _in_order(keys: tuple[Array, ...], *operands: Array) -> list[Array]:
    """Each entry goes to its rank. The order is stable, and NaN comes last."""
    places = _places(len(keys[0]))
    is_before = places[None] < places[:, None]
    for key in reversed(keys):
        own, other = key[:, None], key[None]
        is_less = (other < own) | ((own != own) & (other == other))
        is_before = is_less | (~is_less.T & is_before)
    ranks = jnp.sum(is_before.astype(jnp.int32), axis=1, dtype=jnp.int32)
    return [a.at[ranks].set(a, mode="clip", wrap_negative_indices=False) for a in operands]


def _sort(*operands: Array, num_keys: int, **_: Any) -> list[Array]:
    return _in_order(operands[:num_keys], *operands)


def _top_k(a: Array, k: int, **_: Any) -> list[Array]:
    """Unlike `sort`, it orders floats by their bits, so that -0 is below 0."""
    key, places = a, _places(len(a))
    if jnp.issubdtype(a.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(a, f"i{a.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    return [each[::-1][:k] for each in _in_order((key, -places), a, places)]


def _running(combine: Callable) -> Callable:
    def running(a: Array, reverse: bool, **_: Any) -> Array:
        a = a[::-1] if reverse else a
        rest = lax.scan(lambda total, entry: (combine(total, entry),) * 2, a[0], a[1:])[1]
        whole = jnp.concatenate([a[:1], rest])
        return whole[::-1] if reverse else whole

    return running


def _on_last_axes(function: Callable, count: int) -> Callable:
    def batched(*operands: Array, **given: Any) -> Any:
        mapped = partial(function, **given)
        for _ in range(operands[0].ndim - count):
            mapped = jax.vmap(mapped)
        return mapped(*operands)

    return batched


def _on_one_axis(function: Callable, name: str) -> Callable:
    def moved(*operands: Array, **given: Any) -> Any:
        axis = given.get(name, -1)
        found = _on_last_axes(function, 1)(*(jnp.moveaxis(a, axis, -1) for a in operands), **given)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, axis), found)

    return moved


def _expanded(*operands: Array, _prim: Any) -> Any:
    """From JAX 0.12, some functions are one operation until they are lowered."""
    return _prim.expand(*_prim.in_tree.unflatten(operands))


STAND_INS: dict[str, Callable] = {
    "call_hi_primitive": _expanded,
    "cholesky": _on_last_axes(_cholesky, 2),
    "cummax": _on_one_axis(_running(lax.max), "axis"),
    "cummin": _on_one_axis(_running(lax.min), "axis"),
    "cumprod": _on_one_axis(_running(lax.mul), "axis"),
    "cumsum": _on_one_axis(_running(lax.add), "axis"),
    "lu": _on_last_axes(_lu, 2),
    "lu_pivots_to_permutation": _on_last_axes(_permutation, 1),
    "sort": _on_one_axis(_sort, "dimension"),
    "top_k": _on_one_axis(_top_k, "axis"),
    "triangular_solve": _on_last_axes(_triangular_solve, 2),
}


def stand_in(equation: JaxprEqn) -> Any:
    """The closed jaxpr of one of those, on real numbers."""
    shapes = tuple(jax.ShapeDtypeStruct(aval(v).shape, aval(v).dtype) for v in equation.invars)
    return _traced(equation.primitive.name, shapes, tuple(equation.params.items()))


@functools.lru_cache(maxsize=64)
def _traced(name: str, shapes: tuple, given: tuple) -> Any:
    return jax.make_jaxpr(partial(STAND_INS[name], **dict(given)))(*shapes)
