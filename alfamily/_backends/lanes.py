"""Run many solves in a fixed number of compiled lanes. A lane that is free takes the next solve.

Under a plain `vmap` every solve runs as long as the slowest. Here they wait in a pool, and a pass
takes all those that are in the earliest stage through the lanes, until each has left that stage.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.jaxpr.vectorise import over_lanes
from .._problem.arrays import select, when
from .._problem.loops import fori_loop, while_loop
from .._solve.attempt import Stage
from .._solve.phases import Solve, advance, evaluate
from .algorithm import Inputs, Solver
from .batches import merged
from .clock import MOST_TURNS, Slice
from .kernel import turn
from .packing import Packed, Packing

Tree = TypeVar("Tree")

STEPS_BETWEEN_REFILLS = 4
# Lanes idle only at the end of a chunk, so a long one wastes little.
LONG_CHUNK, SHORT_CHUNK = 64, 4  # in widths


class Form(NamedTuple):
    width: int
    innermost: bool
    """Whether the lanes lie innermost in memory, as suits a CPU."""
    is_tuned: bool
    """Whether each stage has a pass of its own: a fifth faster, for an evaluation site each."""
    is_long: bool
    """Whether a chunk is."""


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
    """Each method takes the `Inputs` that the solves share, and their own, on a leading axis.

    Only the first `count` of those rows are real.
    """

    def __init__(self, solver: Solver, example: Inputs, form: Form) -> None:
        self.solver, self.form, self.width = solver, form, form.width
        self.capacity = form.width * (LONG_CHUNK if form.is_long else SHORT_CHUNK)
        self._example: Solve = solver.begin_once.eval_shape(example)
        self.runs, self.records = Packing(self._example.run), Packing(self._example.record)

    def blank(self, size: int) -> Pool:
        runs = self.runs.blank(size)
        return Pool(runs.integers[:, 0], runs, self.records.blank(size))

    def solve_slice(
        self, shared: Inputs, own: Inputs, count: Array, pool: Pool, given: Array
    ) -> tuple[Solve, Pool, Array]:
        """The solves so far, the same packed, and `[turns taken, have all ended]`."""
        turns, resumes, out_of_time = Slice.read(given)
        pool = select(resumes, pool, self._begin(shared, own, count))
        pool, taken = self._run(shared, own, pool, turns, out_of_time)
        progress = jnp.stack([taken, jnp.all(pool.stages == Stage.DONE).astype(jnp.int32)])
        return self._solves(pool), pool, progress

    def to_the_end(self, shared: Inputs, own: Inputs, count: Array) -> Solve:
        pool, _ = self._run(shared, own, self._begin(shared, own, count), MOST_TURNS, False)
        return self._solves(pool)

    def _begin(self, shared: Inputs, own: Inputs, count: Array) -> Pool:
        def one(own: Inputs) -> Pool:
            run, record = self.solver.begin_once(merged(shared, own))
            return Pool(run.stage, self.runs.pack(run), self.records.pack(record))

        pool = jax.vmap(one)(own)
        is_real = jnp.arange(len(pool.stages)) < count
        return pool._replace(stages=jnp.where(is_real, pool.stages, jnp.int32(Stage.DONE)))

    def _solves(self, pool: Pool) -> Solve:
        def one(run: Packed, record: Packed) -> Solve:
            return Solve(self.runs.unpack(run), self.records.unpack(record))

        return jax.vmap(one)(pool.runs, pool.records)

    def _run(
        self, shared: Inputs, own: Inputs, pool: Pool, most_turns: Any, out_of_time: Any
    ) -> tuple[Pool, Array]:
        """Go on until every solve is done, or the turns run out. Tells how many were taken."""
        given = (shared, jnp.asarray(out_of_time))

        def passes(now: tuple[Pool, Array]) -> tuple[Pool, Array]:
            if not self.form.is_tuned:
                return self._pass(given, own, jnp.min(now[0].stages), *now, most_turns)
            for stage in (Stage.SURVEY, Stage.STEP, Stage.REVIEW):
                now = self._pass(given, own, stage, *now, most_turns)
            return now

        def goes_on(now: tuple[Pool, Array]) -> Array:
            return (jnp.min(now[0].stages) != Stage.DONE) & (now[1] < most_turns)

        return while_loop(goes_on, passes, (pool, jnp.int32(0)))

    def _turns(self, given: tuple, own: Inputs, stage: Any, count: Any, solve: Solve) -> Solve:
        """`count` turns in the lanes. They stay in `Stage.STEP`, and go on from any other."""

        def one_turn(stage: Any, solve: Solve) -> Solve:
            is_known = isinstance(stage, Stage)

            def in_one_lane(shared: tuple, lane: tuple[Inputs, Solve]) -> Solve:
                inputs, out_of_time, traced_stage = shared
                job = self.solver.job(merged(inputs, lane[0]), out_of_time)
                if not is_known:
                    return turn(job, lane[1], traced_stage)
                here = evaluate(job, lane[1].run, stage, second_order=stage >= Stage.STEP)
                return advance(job, lane[1], stage, here)

            in_lanes = over_lanes(in_one_lane, self.form.width, self.form.innermost)
            return in_lanes((*given, None if is_known else stage), (own, solve))

        if stage is Stage.SURVEY:
            return one_turn(Stage.PROBE, one_turn(stage, solve))
        if isinstance(stage, Stage):
            return fori_loop(0, count, lambda _, now: one_turn(stage, now), solve)
        is_rare = stage != Stage.STEP
        return fori_loop(0, count, lambda k, now: one_turn(stage + k * is_rare, now), solve)

    def _pass(
        self, given: tuple, own: Inputs, stage: Any, pool: Pool, turns: Array, most_turns: Any
    ) -> tuple[Pool, Array]:
        """`stage` is a `Stage`, or an array if it is known only when the kernel runs."""
        size, is_rare, is_due = len(pool.stages), stage != Stage.STEP, pool.stages == stage
        (queue,), count = jnp.nonzero(is_due, size=size), jnp.sum(is_due, dtype=jnp.int32)
        # A survey is always followed by a probe, so one pass takes both.
        steps = STEPS_BETWEEN_REFILLS if self.form.width > 1 else 1
        at_once = 1 + (stage == Stage.SURVEY) + (steps - 1) * (stage == Stage.STEP)

        def refill(now: _Pass) -> _Pass:
            # An idle lane repeats the last solve, so it evaluates nothing that this would not.
            pool, rows = now.pool, queue[jnp.minimum(now.places, count - 1)]
            record = when(is_rare, lambda _: _load(self.records, pool.records, rows), now.record)
            solve = Solve(_load(self.runs, pool.runs, rows), record)
            run, record = self._turns(given, _take(own, rows), stage, at_once, solve)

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

        width = self.form.width
        record = jax.tree.map(lambda a: jnp.zeros((*a.shape, width), a.dtype), self._example.record)
        first = _Pass(pool, jnp.arange(width, dtype=jnp.int32), jnp.int32(width), record, turns)
        last = while_loop(goes_on, refill, first)
        return last.pool, last.turns


def _take(tree: Tree, rows: Array) -> Tree:
    """The given rows, on a last axis."""
    return jax.tree.map(lambda a: jnp.moveaxis(jnp.take(a, rows, axis=0, mode="clip"), 0, -1), tree)


def _load(packing: Packing, pool: Packed, rows: Array) -> Any:
    return packing.unpack(lax.optimization_barrier(_take(pool, rows)))


def _put(pool: Packed, rows: Array, lanes: Packed) -> Packed:
    return jax.tree.map(lambda whole, new: whole.at[rows].set(new.T, mode="drop"), pool, lanes)
