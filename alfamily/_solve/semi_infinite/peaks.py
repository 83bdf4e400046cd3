"""Find the highest local maxima of a function on the unit cube, of one to three dimensions."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.arrays import by_precision
from ..._problem.loops import fori_loop
from .spikes import find_spikes

CANDIDATES_PER_PEAK = 4  # a narrow peak can look low on the grid, so more are climbed than kept


class Peaks(NamedTuple):
    """For each component, the peaks from the highest down."""

    t: Array
    height: Array


def unit_grid(on_an_axis: int, dimensions: int) -> np.ndarray:
    axes = np.meshgrid(*[np.linspace(0, 1, on_an_axis)] * dimensions, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimensions)


def find_peaks(
    profile: Callable[[Array], Array],
    like: Array,
    on_an_axis: int,
    count: int,
    has_second: bool,
    has_range: bool = True,
) -> Peaks:
    """Sample `profile` on a grid, and climb from the most promising of its local maxima.

    With `has_range`, it also looks for spikes between the samples.

    A NaN counts as an infinite violation, so that it can never pass for a satisfied constraint.
    """
    dimensions = like.size
    grid = jnp.asarray(unit_grid(on_an_axis, dimensions), like.dtype)

    def heights(t: Array) -> Array:
        values = profile(t)
        return jnp.where(jnp.isnan(values), jnp.inf, values)

    def one_component(component: Array, sampled: Array, spikes: Peaks | None) -> Peaks:
        promise = _promise(sampled.reshape((on_an_axis,) * dimensions)).ravel()
        promise, chosen = lax.top_k(promise, min(CANDIDATES_PER_PEAK * count, promise.size))
        climb = partial(_climb, lambda t: heights(t)[component], 1 / (on_an_axis - 1), has_second)
        t, height = jax.vmap(climb)(grid[chosen])
        found = Peaks(t, jnp.where(promise > -jnp.inf, height, -jnp.inf))
        t, height = found if spikes is None else _with_new(found, spikes, 1 / (on_an_axis - 1))
        height, order = lax.top_k(height, count)
        # A place with no peak to fill it repeats the highest, at no height.
        return Peaks(jnp.where(height[:, None] > -jnp.inf, t[order], t[order[:1]]), height)

    sampled = jax.vmap(heights, out_axes=1)(grid)
    shape, spikes = (on_an_axis,) * dimensions, None
    if has_range:
        spikes = Peaks(
            *find_spikes(profile, grid.reshape(*shape, -1), sampled.reshape(-1, *shape), count)
        )
    return jax.vmap(one_component)(jnp.arange(len(sampled)), sampled, spikes)


def _with_new(peaks: Peaks, spikes: Peaks, spacing: float) -> Peaks:
    """Of two in one cell, the lower is left out."""
    t, height = (jnp.concatenate(pair) for pair in zip(peaks, spikes, strict=True))
    index = np.arange(len(t))
    is_near = jnp.max(jnp.abs(t[:, None] - t[None]), axis=-1) <= spacing
    is_pair = (index[:, None] != index) & (np.maximum(index[:, None], index) >= len(peaks.t))
    is_above = (height[:, None] > height[None]) | (
        (height[:, None] == height[None]) & (index[:, None] < index)
    )
    return Peaks(t, jnp.where(jnp.any(is_near & is_pair & is_above, axis=0), -jnp.inf, height))


def _promise(sampled: Array) -> Array:
    """How high each local maximum of the grid may rise between samples; elsewhere -inf."""
    is_peak, drop = jnp.ones(sampled.shape, bool), jnp.zeros_like(sampled)
    for axis, size in enumerate(sampled.shape):
        index = np.arange(size)
        before = jnp.take(sampled, np.maximum(index - 1, 0), axis)
        after = jnp.take(sampled, np.minimum(index + 1, size - 1), axis)
        is_first = (index == 0).reshape([-1 if a == axis else 1 for a in range(sampled.ndim)])
        is_peak &= ((sampled > before) | is_first) & (sampled >= after)  # once on a plateau
        drop += sampled - jnp.minimum(before, after)
    return jnp.where(is_peak, sampled + jnp.where(jnp.isfinite(drop), drop, 0), -jnp.inf)


def _climb(
    height: Callable[[Array], Array], spacing: float, has_second: bool, t: Array
) -> tuple[Array, Array]:
    """A compass search, which a kink does not trouble, with Newton's step to follow a ridge."""
    offsets = jnp.asarray(list(itertools.product([0, -1, 1], repeat=t.size)), t.dtype)

    def move(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        t, radius = now
        trials = jnp.clip(t[None] + radius * offsets, 0, 1)
        if has_second:
            trials = jnp.concatenate([trials, newton_ascent(height, t)[None]])
        best = jnp.argmax(jax.vmap(height)(trials))
        return trials[best], jnp.where((best == 0) | (best == len(offsets)), radius / 2, radius)

    moves = int(by_precision(t, double=80, single=40))
    t, _ = fori_loop(0, moves, move, (t, jnp.asarray(spacing / 2, t.dtype)))
    return t, height(t)


def newton_ascent(height: Callable[[Array], Array], t: Array) -> Array:
    """Newton's step to a maximum, along the axes where t is not on an edge; t if there is none."""
    free = (t > 0) & (t < 1)
    identity = jnp.eye(t.size, dtype=t.dtype)
    curvature = jnp.where(free[:, None] & free[None], -jax.hessian(height)(t), identity)
    concave = jnp.all(jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(curvature))))
    slope = jnp.where(free & concave, jax.grad(height)(t), 0)
    moved = t + jnp.linalg.solve(jnp.where(concave, curvature, identity), slope)
    return jnp.where(free & jnp.isfinite(moved), jnp.clip(moved, 0, 1), t)
