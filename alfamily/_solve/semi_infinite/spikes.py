"""Find the peaks that lie between the points of a grid, however narrow they are.

No sample shows such a peak, but the function's range over its cell does. The cells whose range most
exceeds their samples are halved again and again, each time towards the highest range.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._compiler.jaxpr.intervals import Interval, enclosure
from ..._problem.loops import fori_loop


def find_spikes(
    profile: Callable[[Array], Array], grid: Array, sampled: Array, count: int
) -> tuple[Array, Array]:
    """For each component, `count` points and their heights; -inf for those that are no spike.

    `grid` has an axis for each dimension and then one for t. `sampled` has one for the components,
    and then those for the dimensions.
    """
    dimensions, spacing = grid.shape[-1], 1 / (len(grid) - 1)
    offsets = list(itertools.product([0, 1], repeat=dimensions))
    cells = [tuple(slice(k, len(grid) - 1 + k) for k in offset) for offset in offsets]
    corners = jnp.stack([sampled[:, *own].reshape(len(sampled), -1) for own in cells])
    lows = grid[cells[0]].reshape(-1, dimensions)

    def ceiling(low: Array, width: Array | float) -> Array:
        high = enclosure(profile, Interval(low, low + width)).high
        return jnp.where(jnp.isnan(high), -jnp.inf, high)

    def descend(component: Array, low: Array) -> Array:
        def halve(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            low, half = now[0], now[1] / 2
            parts = low[None] + half * jnp.asarray(offsets, low.dtype)
            return parts[jnp.argmax(jax.vmap(ceiling, (0, None))(parts, half)[:, component])], half

        digits = jnp.finfo(low.dtype).nmant
        low, width = fori_loop(0, digits, halve, (low, jnp.asarray(spacing, low.dtype)))
        return jnp.minimum(low + width / 2, 1)

    def one_component(component: Array, ceilings: Array, corners: Array) -> tuple[Array, Array]:
        seen, top = jnp.max(corners, axis=0), jnp.max(corners)
        promise = ceilings - seen + jnp.minimum(ceilings - top, 0)
        promise = jnp.where(jnp.isnan(promise), -jnp.inf, promise)
        _, chosen = lax.top_k(promise, min(count, seen.size))
        t = jax.vmap(descend, (None, 0))(component, lows[chosen])
        height, spread = jax.vmap(profile)(t)[:, component], seen - jnp.min(corners, axis=0)
        return t, jnp.where(height > (seen + spread)[chosen], height, -jnp.inf)

    ceilings = jax.vmap(ceiling, (0, None), 1)(lows, spacing)
    return jax.vmap(one_component, (0, 0, 1))(jnp.arange(len(sampled)), ceilings, corners)
