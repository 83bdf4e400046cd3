"""Operations that have no rule of their own, written with others that have."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from ..jaxpr.walk import aval, bind, scan_counts, walk

# JAX implements these with gathers and scatters.
_IMPLEMENTED = frozenset(
    """bcoo_dot_general_sampled bcoo_extract bcoo_sort_indices bcoo_sum_duplicates bcoo_todense
    bcoo_transpose""".split()
)


def stand_in(equation: JaxprEqn) -> Callable | None:
    """A function of the equation's operands that gives its results, if there is one."""
    name, given = equation.primitive.name, equation.params
    if name in _IMPLEMENTED:
        return partial(equation.primitive.impl, **given)
    if name in ("bcoo_dot_general", "bcsr_dot_general"):
        summed, batch = given["dimension_numbers"]
        if aval(equation.invars[0]).ndim == 1 and not batch[0]:
            product = _bcoo_product if name == "bcoo_dot_general" else _bcsr_product
            return partial(product, given["lhs_spinfo"].shape, summed)
    if name == "scan" and not equation.effects:
        first, carried = scan_counts(equation)
        if not carried and first < len(equation.invars):
            return partial(_all_passes, given["jaxpr"], first)
    return None


def _bcoo_product(shape: tuple, summed: tuple, entries: Array, places: Array, b: Array) -> Array:
    free = [axis for axis in range(len(shape)) if axis not in summed[0]]
    b = jnp.moveaxis(b, summed[1], range(len(summed[1])))
    rest = b.shape[len(summed[1]) :]
    read = b.at[tuple(places[:, axis] for axis in summed[0])].get(mode="fill", fill_value=0)
    terms = entries.reshape(-1, *[1] * len(rest)) * jnp.broadcast_to(read, (entries.size, *rest))
    if not free:
        return terms.sum(0)
    result = jnp.zeros((*(shape[axis] for axis in free), *rest), terms.dtype)
    return result.at[tuple(places[:, axis] for axis in free)].add(terms, mode="drop")


def _bcsr_product(
    shape: tuple, summed: tuple, entries: Array, columns: Array, starts: Array, b: Array
) -> Array:
    rows = jnp.cumsum(jnp.zeros_like(columns).at[starts].add(1, mode="drop")) - 1
    return _bcoo_product(shape, summed, entries, jnp.stack([rows, columns], 1), b)


def _all_passes(body: Any, fixed_count: int, *given: Array) -> list[Array]:
    """Of a `scan` that carries nothing."""
    fixed = [*body.consts, *given[:fixed_count]]
    return jax.vmap(lambda *own: walk(body.jaxpr, [*fixed, *own], bind))(*given[fixed_count:])
