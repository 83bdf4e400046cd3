"""Run many solves in a fixed number of compiled lanes. A lane that is free takes the next solve.

Under a plain `vmap` every solve runs as long as the slowest. Here they wait in a pool, and a pass
takes all those that are in the earliest stage through the lanes, until each has left that stage.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jaxpr.vectorise import over_lanes
from .._solve.run import Stage
from .._solve.stages import Solve
from .batches import merged
from .kernel import turn, when
from .packing import Packed, Packing
from .solver import Inputs, Solver

Tree = TypeVar("Tree")

STEPS_BETWEEN_REFILLS = 4


class Pool(NamedTuple):
    """The state of each solve, one a row."""

    stages: Array
    runs: Packed
    records: Packed


class _Pass(NamedTuple):
    pool: Pool
    places: Array
    """Where in the queue each lane's solve is."""
    next_place: Array
    record: Any
    """Each lane's, though only in the stages that use it."""
    turns: Array


class Lanes:
    """Each method takes the `Inputs` that the solves share, and their own, on a leading axis."""

    def __init__(self, solver: Solver, example: Inputs, width: int, native: bool) -> None:
        self.solver, self.width, self.native = solver, width, native
        self._begin = jax.jit(solver.begin)
        self._example: Solve = self._begin.eval_shape(example)
        self.runs, self.records = Packing(self._example.run), Packing(self._example.record)

    def blank(self, size: int) -> Pool:
        runs = self.runs.blank(size)
        return Pool(runs.integers[:, 0], runs, self.records.blank(size))

    def begin(self, shared: Inputs, own: Inputs, count: Array) -> Pool:
        """Only the first `count` rows are real."""

        def one(own: Inputs) -> Pool:
            run, record = self._begin(merged(shared, own))
            return Pool(run.stage, self.runs.pack(run), self.records.pack(record))

        pool = jax.vmap(one)(own)
        is_real = jnp.arange(len(pool.stages)) < count
        return pool._replace(stages=jnp.where(is_real, pool.stages, jnp.int32(Stage.DONE)))

    def finish(self, shared: Inputs, own: Inputs, pool: Pool) -> Any:
        def one(own: Inputs, run: Packed, record: Packed) -> Any:
            solve = Solve(self.runs.unpack(run), self.records.unpack(record))
            return self.solver.finish(merged(shared, own), solve, True)

        return jax.vmap(one)(own, pool.runs, pool.records)

    def run(
        self, shared: Inputs, own: Inputs, pool: Pool, most_turns: Any, out_of_time: Any
    ) -> tuple[Pool, Array]:
        """Go on until every solve is done, or the turns run out. Tells how many were taken."""
        shared, own = lax.stop_gradient((shared, own))

        def one_turn(given: tuple, lane: tuple[Inputs, Solve]) -> Solve:
            shared, out_of_time, stage = given
            return turn(self.solver.job(merged(shared, lane[0]), out_of_time), lane[1], stage)

        in_lanes = over_lanes(one_turn, self.width, self.native)

        def one_pass(now: tuple[Pool, Array]) -> tuple[Pool, Array]:
            stage = jnp.min(now[0].stages)
            given = (shared, jnp.asarray(out_of_time), stage)
            return self._pass(lambda *lane: in_lanes(given, lane), own, stage, *now, most_turns)

        def goes_on(now: tuple[Pool, Array]) -> Array:
            return (jnp.min(now[0].stages) != Stage.DONE) & (now[1] < most_turns)

        return lax.while_loop(goes_on, one_pass, (pool, jnp.int32(0)))

    def _pass(
        self, turn: Callable, own: Inputs, stage: Array, pool: Pool, turns: Array, most_turns: Any
    ) -> tuple[Pool, Array]:
        size, is_rare = len(pool.stages), stage != Stage.STEP
        (queue,) = jnp.nonzero(pool.stages == stage, size=size)
        count = jnp.sum(pool.stages == stage, dtype=jnp.int32)
        at_once = jnp.where(is_rare | (self.width == 1), 1, STEPS_BETWEEN_REFILLS).astype(jnp.int32)

        def refill(now: _Pass) -> _Pass:
            # An idle lane repeats the last solve, so it evaluates nothing that this would not.
            pool, rows = now.pool, queue[jnp.minimum(now.places, count - 1)]
            record = when(is_rare, lambda _: _load(self.records, pool.records, rows), now.record)
            solve, own_lanes = Solve(_load(self.runs, pool.runs, rows), record), _take(own, rows)
            run, record = lax.fori_loop(0, at_once, lambda _, now: turn(own_lanes, now), solve)

            rows = jnp.where(now.places < count, rows, size)
            pool = Pool(
                pool.stages.at[rows].set(run.stage, mode="drop"),
                _put(pool.runs, rows, self.runs.pack(run)),
                when(is_rare, lambda old: _put(old, rows, self.records.pack(record)), pool.records),
            )
            is_free = run.stage != stage
            freed = jnp.cumsum(is_free, dtype=jnp.int32)
            places = jnp.where(is_free, now.next_place + freed - 1, now.places)
            return _Pass(pool, places, now.next_place + freed[-1], record, now.turns + at_once)

        def goes_on(now: _Pass) -> Array:
            return jnp.any(now.places < count) & (now.turns < most_turns)

        record = jax.tree.map(
            lambda a: jnp.zeros((*a.shape, self.width), a.dtype), self._example.record
        )
        places = jnp.arange(self.width, dtype=jnp.int32)
        last = lax.while_loop(
            goes_on, refill, _Pass(pool, places, jnp.int32(self.width), record, turns)
        )
        return last.pool, last.turns


def _take(tree: Tree, rows: Array) -> Tree:
    """The given rows, on a last axis."""
    return jax.tree.map(lambda a: jnp.moveaxis(jnp.take(a, rows, axis=0, mode="clip"), 0, -1), tree)


def _load(packing: Packing, pool: Packed, rows: Array) -> Any:
    return packing.unpack(lax.optimization_barrier(_take(pool, rows)))


def _put(pool: Packed, rows: Array, lanes: Packed) -> Packed:
    return jax.tree.map(lambda whole, new: whole.at[rows].set(new.T, mode="drop"), pool, lanes)
