"""Many solves in a fixed number of lanes. A lane that has finished takes the next start.

Under a plain `vmap` every start runs as long as the slowest. Here only the turns run in lanes.
What is rare or done once (scaling, the curvature check, planning another run) is done before and
after, a block at a time. Every array in this file has its batch axis last.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.interface import Algebra
from .._problem.problem import Point
from . import loop, rounds
from .job import Job
from .vectorise import over_lanes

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
    """Solve from the first `count` starts, whose number must be a multiple of `width`.

    `own` holds the data that differ from start to start, and `job_of` makes a job of one's share.
    """
    capacity = starts.shape[-1]

    def in_lanes(function: Callable) -> Callable:
        return over_lanes(lambda own, *arguments: function(job_of(own), *arguments), native)

    def first(job: Job, x: Array) -> rounds.Attempt:
        return rounds.first_attempt(job, Point(x, jnp.zeros(job.problem.n_rows, x.dtype)), warm=False)

    def one_round(now: tuple) -> tuple:
        """The pending attempts lead. Run each once, and bring those still pending to the front."""
        attempts, own, origins, pending = now
        begin = jax.jit(in_lanes(rounds.begin))
        blank = begin.eval_shape(_block(own, 0, width), _block(attempts, 0, width))
        runs = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], capacity), a.dtype), blank)
        runs = _by_blocks(lambda _, *given: begin(*given), runs, (own, attempts), pending, width)
        runs = _run_all(in_lanes(loop.turn), own, runs, pending, width)

        def review(attempts: rounds.Attempt, own: Any, runs: loop.Run, live: Array) -> rounds.Attempt:
            return _where(live, in_lanes(rounds.review)(own, attempts, runs), attempts)

        attempts = _by_blocks(review, attempts, (own, runs, index < pending), pending, width)
        is_pending = rounds.is_pending(attempts) & (index < pending)
        moved = lax.cond(jnp.any(is_pending), lambda kept: _take(kept, jnp.argsort(~is_pending)), lambda kept: kept, (attempts, own, origins))
        return *moved, jnp.sum(is_pending, dtype=jnp.int32)

    index = jnp.arange(capacity, dtype=jnp.int32)
    begun = (in_lanes(first)(own, starts), own, index, count)
    attempts, _, origins, _ = lax.while_loop(lambda now: now[3] > 0, one_round, begun)
    return _take(attempts, jnp.zeros_like(index).at[origins].set(index))


def _run_all(turn: Callable, own: Any, runs: loop.Run, count: Array, width: int) -> loop.Run:
    """Take the first `count` runs to their ends."""
    spare = runs.ending.shape[-1]  # an index that is out of range, for a lane with nothing to do
    pack, unpack = _packing(runs)

    def loaded(pool: Any, indices: Array) -> loop.Run:
        run = unpack(jax.tree.map(lambda rows: rows.at[indices].get(mode="clip").T, pool))
        return replace(run, ending=jnp.where(indices < count, run.ending, loop.Ending.STALLED))

    def cycle(now: tuple) -> tuple:
        pool, lanes, indices, next_index = now
        own_lanes = _take(own, indices)
        lanes = lax.fori_loop(0, TURNS_BETWEEN_REFILLS, lambda _, run: turn(own_lanes, run), lanes)
        done = ~loop.is_running(lanes)
        places = jnp.where(done & (indices < count), indices, spare)
        pool = jax.tree.map(lambda rows, new: rows.at[places].set(new.T, mode="drop"), pool, pack(lanes))
        taken = jnp.cumsum(done, dtype=jnp.int32)
        indices = jnp.where(done, next_index + taken - 1, indices)
        return pool, _where(done, loaded(pool, indices), lanes), indices, next_index + taken[-1]

    pool = jax.tree.map(jnp.transpose, pack(runs))
    indices = jnp.arange(width, dtype=jnp.int32)
    first = (pool, loaded(pool, indices), indices, jnp.int32(width))
    pool, *_ = lax.while_loop(lambda now: jnp.any(now[2] < count), cycle, first)
    return unpack(jax.tree.map(jnp.transpose, pool))


def _packing(example: Tree) -> tuple[Callable[[Tree], tuple], Callable[[tuple], Tree]]:
    """To and from two matrices, of floats and of the rest, so that a run moves as two rows."""
    leaves, structure = jax.tree.flatten(example)
    is_float = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]

    def pack(tree: Tree) -> tuple:
        rows = [a.reshape(a.size // a.shape[-1], a.shape[-1]) for a in jax.tree.leaves(tree)]
        return (
            jnp.concatenate([a for a, kind in zip(rows, is_float, strict=True) if kind]),
            jnp.concatenate([a.astype(jnp.int32) for a, kind in zip(rows, is_float, strict=True) if not kind]),
        )

    def unpack(matrices: tuple) -> Tree:
        used, found = [0, 0], []
        for leaf, kind in zip(leaves, is_float, strict=True):
            matrix, start = matrices[not kind], used[not kind]
            used[not kind] += leaf.size // leaf.shape[-1]
            found.append(matrix[start : used[not kind]].reshape(*leaf.shape[:-1], matrix.shape[-1]).astype(leaf.dtype))
        return jax.tree.unflatten(structure, found)

    return pack, unpack


def _by_blocks(function: Callable, results: Tree, inputs: tuple, count: Array, width: int) -> Tree:
    """Replace each block of `results` among the first `count` by `function(block, *inputs)`."""

    def replace_block(number: Array, results: Tree) -> Tree:
        start = number * width
        new = function(_block(results, start, width), *_block(inputs, start, width))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, -1), results, new)

    return lax.fori_loop(0, (count + width - 1) // width, replace_block, results)


def _block(tree: Tree, start: Array | int, width: int) -> Tree:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, -1), tree)


def _take(tree: Tree, indices: Array) -> Tree:
    return jax.tree.map(lambda a: jnp.take(a, indices, axis=-1, mode="clip"), tree)


def _where(chosen: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.select(jnp.broadcast_to(chosen, a.shape), a, b), if_true, if_false)
