"""The largest entries of an array, with the kinks at their ties rounded off.

The sum of the k largest entries of a is the most that `Σ pᵢaᵢ` can be, over shares pᵢ between 0 and
1 that add up to k. Adding `Σ wᵢpᵢ(1 - pᵢ)/2` rounds it off, and keeps it convex. Then

    pᵢ = clip((aᵢ - t)/wᵢ + 1/2, 0, 1)

for the threshold t at which the shares add up. Each entry has its own width wᵢ, so one that is
steep but far from a tie changes nothing. The k-th largest entry is the difference of two such sums.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import epsilon
from ..loops import while_loop

NEIGHBOURS = 128  # ranks on each side that are sure to count in a tie; the cost grows with them
LEAST_WIDTH = 1e-3  # beside the narrowest other. It is for a constant entry, which has none
MOST_ITERATIONS = 60  # for a threshold; bisection alone reaches the last digit within them


def _positive(widths: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """Widths that can be divided by, and whether any was above zero."""
    least = jnp.where(widths > 0, lax.stop_gradient(widths), jnp.inf).min(axes, keepdims=True)
    is_rounded = least < jnp.inf
    return jnp.where(widths > 0, widths, jnp.where(is_rounded, LEAST_WIDTH * least, 1)), is_rounded


def largest(a: Array, widths: Array, axes: Sequence[int], exact: Array) -> Array:
    """The case k = 1, which needs no sort. `exact` is the maximum over `axes`."""
    total = partial(jnp.sum, axis=axes, keepdims=True)
    widths, is_rounded = _positive(widths, axes)
    top = lax.stop_gradient(jnp.expand_dims(exact, axes))
    tips = a - top + widths / 2  # an entry has a share if the threshold is below its tip

    def threshold(has_share: Array, tips: Array, widths: Array) -> Array:
        weights = jnp.where(has_share, 1 / widths, 0)
        weight = jnp.where(jnp.any(has_share, axes, keepdims=True), total(weights), 1)
        return (total(weights * jnp.where(has_share, tips, 0)) - 1) / weight

    def narrow(now: tuple[Array, Array]) -> tuple[Array, Array]:
        """Michelot's iteration: the threshold of too many entries is too low."""
        has_share = now[0] & (fixed[0] > threshold(now[0], *fixed))
        return has_share, jnp.any(has_share != now[0])

    fixed = lax.stop_gradient((tips, widths))
    first = is_rounded & (fixed[0] > jnp.max(fixed[0] - fixed[1], axes, keepdims=True))
    has_share = while_loop(lambda now: now[1], narrow, (first, jnp.any(first)))[0]
    level = threshold(has_share, tips, widths)
    result = top + level + total(jnp.where(has_share, tips - level, 0) ** 2 / widths) / 2
    is_tied = total(has_share.astype(a.dtype)) > 1
    return jnp.where(jnp.squeeze(is_tied, axes), jnp.squeeze(result, axes), exact)


def leading(descending: Array, widths: Array, axis: int, count: int) -> Array:
    """The first `count` entries along an axis on which they are in descending order."""
    size = descending.shape[axis]
    block, window = min(count, NEIGHBOURS), min(size, 3 * NEIGHBOURS)
    firsts = np.arange(0, count, block)
    starts = np.clip(firsts - NEIGHBOURS, 0, size - window)[:, None]
    places = starts + np.arange(window)
    ranks = np.minimum(firsts[:, None] + np.arange(block), count - 1) - starts

    def of_vector(a: Array, widths: Array) -> Array:
        lifts = jax.vmap(_lifts)(a[places], widths[places], jnp.asarray(ranks)).ravel()[:count]
        return a[:count] + jnp.diff(lifts, prepend=0)

    given = (jnp.moveaxis(each, axis, -1) for each in (descending, widths))
    return jnp.moveaxis(jnp.vectorize(of_vector, signature="(n),(n)->(k)")(*given), -1, axis)


def _lifts(a: Array, widths: Array, ranks: Array) -> Array:
    """For each rank, what the rounding adds to the sum of the entries down to that one.

    The sum is piecewise quadratic, so it equals its Taylor polynomial at `a`. In that form a
    derivative costs a matrix product, and no array with an entry for each rank and each direction.
    """
    widths, is_rounded = _positive(widths, [0])
    fixed, fixed_widths = lax.stop_gradient((a, widths))
    is_in = jnp.arange(a.size)[None] <= ranks[:, None]
    heights = fixed[None] - fixed[ranks][:, None]
    heights = jnp.where(jnp.isnan(heights), jnp.where(is_in, jnp.inf, -jnp.inf), heights)
    shares = jax.vmap(_shares, (0, None, 0))(heights, fixed_widths, is_in)

    is_partial = (shares > 0) & (shares < 1)
    is_tied = is_rounded & (jnp.sum(is_partial, axis=1) > 1)
    shares = jnp.where(is_tied[:, None], shares, is_in)
    slopes, weights = shares - is_in, jnp.where(is_partial, 1 / fixed_widths[None], 0)
    moves = jnp.where(jnp.isfinite(fixed), a - fixed, 0)
    value = jnp.sum(slopes * jnp.where(slopes != 0, heights, 0), axis=1)
    value += (shares * (1 - shares)) @ widths / 2 + slopes @ moves
    weight = jnp.where(is_tied, jnp.sum(weights, axis=1), 1)
    quadratic = weights @ moves**2 - (weights @ moves) ** 2 / weight
    return jnp.where(is_tied, value + quadratic / 2, 0)


def _shares(heights: Array, widths: Array, is_in: Array) -> Array:
    """Newton's method for the threshold, kept within a bracket. The last entry in is at zero."""

    def at(threshold: Array) -> tuple[Array, Array, Array]:
        shares = jnp.clip((heights - threshold) / widths + 0.5, 0, 1)
        return (
            shares,
            jnp.sum(shares - is_in),
            jnp.where((shares > 0) & (shares < 1), 1 / widths, 0),
        )

    def improve(now: tuple) -> tuple:
        threshold, low, high, iterations, _ = now
        _, excess, weights = at(threshold)
        low, high = jnp.where(excess > 0, threshold, low), jnp.where(excess > 0, high, threshold)
        newton = threshold + excess / jnp.sum(weights)
        better = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        goes_on = (jnp.abs(excess) > epsilon(heights) ** 0.5) & (iterations < MOST_ITERATIONS)
        return jnp.where(goes_on, better, threshold), low, high, iterations + 1, goes_on

    widest = jnp.max(widths)
    next_one = jnp.max(jnp.where(is_in, -jnp.inf, heights), initial=-jnp.inf)
    first = jnp.maximum(next_one / 2, -widest), -3 * widest, widest, jnp.int32(0), jnp.asarray(True)
    shares, excess, weights = at(while_loop(lambda now: now[-1], improve, first)[0])
    return shares - jnp.where(weights > 0, excess * weights / jnp.sum(weights), 0)
