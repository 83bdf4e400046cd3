"""`jnp.interp`, with the kinks at its table's knots rounded off."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..arrays import epsilon


def fits(result: tuple[int, ...], x: tuple[int, ...], *tables: tuple[int, ...]) -> bool:
    """Whether these are the shapes of a plain call, or of one under `vmap` over leading axes."""
    is_x_last = x == result[len(result) - len(x) :]
    return is_x_last and all(own[:-1] == result[: len(own) - 1] for own in tables)


def rounded(
    interp: Callable[[Array], Array], x: Array, knots: Array, heights: Array, widths: Array
) -> tuple[Array, Array]:
    """The result, and x's place in the table. `interp` is the call itself, as a function of x.

    Each result has one width for the knots where the slope rises, and one for the others.
    """
    exact = interp(x)
    knots, heights = (
        jnp.broadcast_to(
            a.reshape(*a.shape[:-1], *[1] * (exact.ndim + 1 - a.ndim), -1).astype(exact.dtype),
            (*exact.shape, a.shape[-1]),
        )
        for a in (knots, heights)
    )
    offsets = jnp.broadcast_to(x, exact.shape).astype(exact.dtype)[..., None] - knots

    # The call itself tells how the table goes on beyond its ends.
    ends = 2 * knots.min() - knots.max(), 2 * knots.max() - knots.min()
    beyond = [interp(jnp.full_like(x, end))[..., None] for end in ends]
    steps = jnp.diff(knots, prepend=ends[0], append=ends[1])
    rises = jnp.diff(heights, prepend=beyond[0], append=beyond[1])
    is_sloping = (steps > 0) & jnp.isfinite(rises)
    slopes = jnp.where(is_sloping, rises, 0) / jnp.where(is_sloping, steps, 1)
    slope_changes = jnp.diff(slopes)

    # A period, a jump or another layout under `vmap` makes it some other function than this one.
    terms = slope_changes * jnp.maximum(offsets, 0)
    own = heights[..., 0] + slopes[..., 0] * offsets[..., 0] + terms.sum(-1)
    is_same = jnp.abs(own - exact) <= epsilon(own) ** 0.5 * jnp.abs(heights).max(-1)

    # On a knot, `interp` has the slope of the piece to its right, except on the last one.
    is_last = lax.broadcasted_iota(int, knots.shape, exact.ndim) == knots.shape[-1] - 1
    distances = jnp.where(jnp.where(is_last, offsets > 0, offsets >= 0), offsets, -offsets)
    widths = jnp.where(slope_changes > 0, widths[0, ..., None], widths[1, ..., None])
    is_near = (distances < widths) & is_same[..., None]
    lifts = jnp.where(is_near, widths - distances, 0) ** 2 / jnp.where(is_near, 4 * widths, 1)
    return exact + jnp.sum(slope_changes * lifts, axis=-1), offsets.mean(-1)
