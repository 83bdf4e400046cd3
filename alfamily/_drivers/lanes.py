"""Many solves in a fixed number of lanes. A lane that has finished takes the next start.

Under a plain `vmap` every start runs as long as the slowest. Here only the turns run in lanes.
What is rare or done once (scaling, the curvature check, planning another run) is done before and
after, a block at a time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jaxpr.vectorise import over_lanes
from .._linalg.interface import Algebra
from .._problem.problem import Point
from .._solve import loop, rounds
from .._solve.job import Job
from .packing import Packing, Rows

Tree = TypeVar("Tree")

TURNS_BETWEEN_REFILLS = 4
# The numbers that all lanes together may work on, and the most lanes.
CPU_LANES = (2**17, 128)
ACCELERATOR_LANES = (2**26, 8192)


def lane_width(n: int, m: int, largest_array: int, algebra: Algebra, platform: str) -> int:
    """As many lanes as fit the cache of a core or, on an accelerator, as fill it."""
    if algebra.name == "sparse":
        return 1
    numbers = 40 * (n + m) + 4 * largest_array
    if algebra.name == "dense":
        numbers += n * (4 * (n + m) + 2 * largest_array)
    budget, most = CPU_LANES if platform == "cpu" else ACCELERATOR_LANES
    return min(most, 1 << max(0, (budget // numbers).bit_length() - 1))


def solve_many(
    job_of: Callable[[Any], Job], own: Any, starts: Array, count: Array, width: int, native: bool
) -> rounds.Attempt:
    """Solve from the first `count` rows of `starts`, whose number must be a multiple of `width`.

    `own` holds the data that differ from start to start, and `job_of` makes a job of one's share.
    """

    def in_lanes(function: Callable) -> Any:
        return jax.jit(over_lanes(lambda own, *rest: function(job_of(own), *rest), native))

    first, begin, turn, review = map(
        in_lanes, (_first_attempt, rounds.begin, loop.turn, rounds.review)
    )
    some_own, some_starts = _lanes_last(_block((own, starts), 0, width))
    attempt = first.eval_shape(some_own, some_starts)
    attempts, runs = Packing(attempt), Packing(begin.eval_shape(some_own, attempt))
    index = jnp.arange(len(starts), dtype=jnp.int32)

    def first_block(own: Any, starts: Array) -> Rows:
        return attempts.pack(first(*_lanes_last((own, starts))))

    def begin_block(own: Any, rows: Rows) -> Rows:
        return runs.pack(begin(_lanes_last(own), attempts.unpack(rows)))

    def review_block(own: Any, rows: Rows, ended: Rows) -> tuple[Rows, Array]:
        reviewed = review(_lanes_last(own), attempts.unpack(rows), runs.unpack(ended))
        return attempts.pack(reviewed), rounds.is_pending(reviewed)

    def one_round(now: _Round) -> _Round:
        pool = _by_blocks(
            begin_block, runs.blank(len(starts)), (now.own, now.rows), now.pending, width
        )
        pool = _run_all(turn, runs, now.own, pool, now.pending, width)
        unreviewed = (now.rows, jnp.zeros(len(starts), bool))
        rows, pending = _by_blocks(
            review_block, unreviewed, (now.own, now.rows, pool), now.pending, width
        )
        is_live = index < now.pending
        places = jnp.where(is_live, now.origins, len(starts))
        results = jax.tree.map(
            lambda whole, new: whole.at[places].set(new, mode="drop"), now.results, rows
        )
        (again,) = jnp.nonzero(pending & is_live, size=len(starts))
        return _Round(
            results,
            *_take((rows, now.own, now.origins), again),
            jnp.sum(pending & is_live, dtype=jnp.int32),
        )

    rows = _by_blocks(first_block, attempts.blank(len(starts)), (own, starts), count, width)
    last = lax.while_loop(
        lambda now: now.pending > 0, one_round, _Round(rows, rows, own, index, count)
    )
    return attempts.unpack(last.results)


class _Round(NamedTuple):
    """`results` has every attempt so far. The others list those that want another run."""

    results: Rows
    rows: Rows
    own: Any
    origins: Array
    pending: Array


def _first_attempt(job: Job, x: Array) -> rounds.Attempt:
    return rounds.first_attempt(job, Point(x, jnp.zeros(job.problem.n_rows, x.dtype)), warm=False)


def _run_all(turn: Callable, runs: Packing, own: Any, pool: Rows, count: Array, width: int) -> Rows:
    """Take the first `count` runs of the pool to their ends."""
    nowhere = len(pool.floats)

    def cycle(now: tuple) -> tuple:
        pool, indices, next_index = now
        lanes, own_lanes = runs.unpack(_take(pool, indices)), _lanes_last(_take(own, indices))
        lanes = replace(lanes, ending=jnp.where(indices < count, lanes.ending, loop.Ending.STALLED))
        lanes = lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, run: turn(own_lanes, run), lanes)
        places = jnp.where(indices < count, indices, nowhere)
        pool = jax.tree.map(
            lambda whole, new: whole.at[places].set(new, mode="drop"), pool, runs.pack(lanes)
        )
        done = ~loop.is_running(lanes)
        taken = jnp.cumsum(done, dtype=jnp.int32)
        return pool, jnp.where(done, next_index + taken - 1, indices), next_index + taken[-1]

    first = (pool, jnp.arange(width, dtype=jnp.int32), jnp.int32(width))
    return lax.while_loop(lambda now: jnp.any(now[1] < count), cycle, first)[0]


def _by_blocks(function: Callable, results: Tree, inputs: tuple, count: Array, width: int) -> Tree:
    """Fill the first `count` rows of `results` from those of `inputs`, a block at a time."""

    def fill(number: Array, results: Tree) -> Tree:
        start = number * width
        new = function(*_block(inputs, start, width))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), results, new
        )

    return lax.fori_loop(0, (count + width - 1) // width, fill, results)


def _block(tree: Tree, start: Array | int, width: int) -> Tree:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width), tree)


def _take(tree: Tree, indices: Array) -> Tree:
    return jax.tree.map(lambda a: jnp.take(a, indices, axis=0, mode="clip"), tree)


def _lanes_last(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)
