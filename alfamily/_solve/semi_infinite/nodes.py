"""Semi-infinite constraints as inequalities at nodes, which move to where they are needed.

Each component of each constraint has its own nodes, in the unit cube: a fixed coarse grid, then
slots that take the peaks of `g(x, ·)` found after each attempt.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._problem.arrays import joined
from ..._problem.layout import namespace
from ..._problem.loops import fori_loop
from ..._problem.problem import Point, Problem
from ..._problem.tracing.functions import TracedFunctions
from ..context import Context
from ..termination.outcome import Outcome
from .peaks import Peaks, find_peaks, newton_ascent, unit_grid


def peak_count(n: int) -> int:
    """How many peaks are followed. No more than n are active at an ordinary answer."""
    return min(max(n + 2, 8), 256)


def first_nodes(functions: TracedFunctions) -> tuple[Any, ...]:
    """NumPy arrays, so that they are the same inside and outside a trace."""
    n, found = functions.size, []
    for (dimensions, _), shape in zip(functions.grids, functions.profile_shapes, strict=True):
        on_an_axis = math.ceil((4 * peak_count(n)) ** (1 / dimensions)) + 1
        slots = np.random.default_rng(0).random((_slot_count(n, dimensions), dimensions))
        points = np.concatenate([unit_grid(on_an_axis, dimensions), slots])
        found.append(np.tile(points.astype(functions.dtype), (math.prod(shape), 1, 1)))
    return tuple(found)


def row_count(functions: TracedFunctions) -> int:
    return functions.n_ineq + _node_count(functions) + functions.n_eq


def multiplier_count(functions: TracedFunctions) -> int:
    """Those of a `Guess`, in which sets have the user's form."""
    return functions.ineq_layout.size + _node_count(functions) + functions.eq_layout.size


def _node_count(functions: TracedFunctions) -> int:
    return sum(math.prod(own.shape[:2]) for own in first_nodes(functions))


def _slot_count(n: int, dimensions: int) -> int:
    """Room to surround each peak with nodes, and for as many new peaks."""
    return (dimensions + 2) * peak_count(n)


def search(context: Context, x: Array) -> tuple[Peaks, ...]:
    """The highest local maxima of each constraint at the user's x."""
    problem = context.problem
    if not problem.nodes:
        return ()
    return problem.functions.evaluation(_search, problem.functions)(x, problem.data)


def _search(functions: TracedFunctions, x: Array, data: Any) -> tuple[Peaks, ...]:
    return tuple(
        find_peaks(
            partial(functions.profile, which, x, data),
            jnp.zeros(dimensions, x.dtype),
            resolution,
            peak_count(x.size),
            has_second=dimensions > 1 and functions.has_second,
            has_range=functions.has_range(which),
        )
        for which, (dimensions, resolution) in enumerate(functions.grids)
    )


def no_peaks(context: Context, x: Array) -> tuple[Peaks, ...]:
    kept = (nodes[:, : peak_count(x.size)] for nodes in context.problem.nodes)
    return tuple(Peaks(t, jnp.zeros(t.shape[:2], x.dtype)) for t in kept)


def worst(peaks: tuple[Peaks, ...], like: Array) -> Array:
    return jnp.max(joined(jnp.zeros(1, like.dtype), *(p.height.ravel() for p in peaks)))


def blocks(functions: TracedFunctions, nodes: tuple[Array, ...]) -> Iterator[slice]:
    """Where each constraint's rows are."""
    start = functions.n_ineq
    for own in nodes:
        yield slice(start, start := start + math.prod(own.shape[:2]))


def exchange(
    context: Context, nodes: tuple[Array, ...], y: Array, peaks: tuple[Peaks, ...]
) -> tuple[tuple[Array, ...], Array]:
    """Give the violated peaks the slots with the smallest multipliers."""
    n = context.problem.box.limits.shape[1]

    def one_component(nodes: Array, y: Array, peaks: Peaks) -> tuple[Array, Array]:
        first_slot = len(nodes) - _slot_count(n, nodes.shape[1])
        least_useful = first_slot + jnp.argsort(y[first_slot:])[: len(peaks.t)]
        slots = jnp.where(peaks.height > context.tol / 2, least_useful, len(nodes))
        return nodes.at[slots].set(peaks.t, mode="drop"), y.at[slots].set(0, mode="drop")

    moved = []
    for own, rows, found in zip(
        nodes, blocks(context.problem.functions, nodes), peaks, strict=True
    ):
        own, own_y = jax.vmap(one_component)(own, y[rows].reshape(own.shape[:2]), found)
        moved.append(own)
        y = y.at[rows].set(own_y.ravel())
    return tuple(moved), y


def seeded(nodes: Any, t: Any, multipliers: Any) -> tuple[Any, Any]:
    """The nodes with earlier active points in their last slots, and multipliers to match."""
    xp, count = namespace((t, multipliers)), multipliers.shape[-1]
    kept = nodes[:, :-count]
    y = [np.zeros(kept.shape[:2], nodes.dtype), multipliers.reshape(-1, count)]
    return xp.concatenate([kept, t.reshape(len(nodes), count, -1)], 1), xp.concatenate(y, 1)


def reduced_to_peaks(problem: Problem, outcome: Outcome) -> tuple[Problem, Outcome]:
    """The problem and its outcome with one row for each peak, which follows that peak.

    This is the form to report, and to differentiate: fixed nodes around a peak would pin it.
    """
    if not problem.nodes:
        return problem, outcome
    functions, old = problem.functions, outcome
    places = list(blocks(functions, old.nodes))
    gathered = [
        jax.vmap(_gather_at_peaks)(own, old.point.y[rows].reshape(own.shape[:2]), peaks)
        for own, rows, peaks in zip(old.nodes, places, old.peaks, strict=True)
    ]

    def with_middle(rows: Array, middle: list[Array]) -> Array:
        ends = rows[: functions.n_ineq], rows[places[-1].stop :]
        return joined(ends[0], *(part.ravel() for part in middle), ends[1])

    peaks = tuple(t for t, _ in gathered)
    typical = [
        jnp.full_like(y, jnp.median(old.scale.rows[rows]))
        for (_, y), rows in zip(gathered, places, strict=True)
    ]
    outcome = replace(
        old,
        point=Point(old.point.x, with_middle(old.point.y, [y for _, y in gathered])),
        rows=with_middle(old.rows, [jnp.zeros_like(y) for _, y in gathered]),
        scale=replace(old.scale, rows=with_middle(old.scale.rows, typical)),
    )
    following: Any = _Following(functions)
    return replace(problem, functions=following, nodes=peaks), outcome


def _gather_at_peaks(nodes: Array, y: Array, peaks: Peaks) -> tuple[Array, Array]:
    """One t and one multiplier for each peak of one component, the largest multiplier first.

    The nodes around a peak share its multiplier. Their mean, weighted by those shares, is the t
    at which the whole multiplier keeps the Lagrangian stationary.
    """
    distances = jnp.sum((nodes[:, None] - peaks.t[None]) ** 2, axis=2)
    shares = y[:, None] * jax.nn.one_hot(jnp.argmin(distances, axis=1), len(peaks.t), dtype=y.dtype)
    total = jnp.sum(shares, axis=0)
    mean = jnp.sum(shares[:, :, None] * nodes[:, None], axis=0) / total[:, None]
    active = total > jnp.maximum(-peaks.height, 0)
    on_an_edge = (peaks.t == 0) | (peaks.t == 1)
    t = jnp.where(active[:, None] & ~on_an_edge, mean, peaks.t)
    total = jnp.where(active, total, 0)
    order = jnp.argsort(-total)
    return t[order], total[order]


@dataclass(frozen=True)
class _Following:
    """Functions whose nodes stay on their peaks as x and the data change."""

    functions: TracedFunctions

    def __getattr__(self, name: str) -> Any:
        return getattr(self.functions, name)

    def values(self, x: Array, data: Any, nodes: tuple[Array, ...]) -> tuple[Array, Array]:
        def follow(which: int, component: Array, t: Array) -> Array:
            def height(t: Array) -> Array:
                return self.profile(which, x, data, t)[component]

            # Two Newton steps make t right to third order, as second derivatives need.
            return fori_loop(0, 2, lambda _, t: newton_ascent(height, t), t)

        moved = tuple(
            jax.vmap(jax.vmap(partial(follow, which), (None, 0)))(jnp.arange(len(own)), own)
            for which, own in enumerate(nodes)
        )
        return self.functions.values(x, data, moved)
