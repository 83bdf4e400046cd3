"""Run solves step by step in NumPy. XLA compiles nothing but the user's functions.

Each stage is traced, as for a kernel, and the trace is translated. Every array has a last axis of
lanes, one for each solve, and a single solve is a batch of one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from .._compiler.jaxpr.walk import aval
from .._compiler.to_numpy.executables import executable
from .._compiler.to_numpy.loops import Block, Meter, Shared, repeat
from .._compiler.to_numpy.translation import LARGE, Kind, to_numpy
from .._solve.attempt import WORKING, Run, Stage
from .._solve.phases import Solve, advance, evaluate
from . import effort as compiler
from . import sizes
from .algorithm import Inputs, Solver
from .batches import Batch, merged
from .clock import Clock

_IN_TIME, _OUT_OF_TIME = np.array([False]), np.array([True])


def solve(
    solver: Solver, inputs: Inputs, clock: Clock, meter: Meter, hands_over: Callable[[], bool]
) -> Any:
    """The result. If `hands_over` comes to hold first, the unfinished `Solve` instead."""
    host = solver.kept(_Host, lambda: _Host(solver, inputs, None))
    with np.errstate(all="ignore"):
        given = host.in_lanes(inputs)
        state = host.run(given, host.begin(meter, given), clock, meter, hands_over)
        if state[0] != Stage.DONE:
            return host.state.unflatten(a[..., 0] for a in state)
        found = host.finish(meter, given + state)
    return host.result.unflatten(jax.device_put([a[..., 0] for a in found]))


def solve_batch(solver: Solver, batch: Batch, clock: Clock | None, meter: Meter) -> Any:
    """NumPy results. With no clock it takes no turn, and they say that there was no time."""
    varies = batch.varies
    host = solver.kept((_Host, varies), lambda: _Host(solver, batch.example(), varies))
    with np.errstate(all="ignore"):
        given = host.in_lanes(merged(*batch))
        state = host.begin(meter, given)
        if clock is not None:
            state = host.run(given, state, clock, meter, lambda: False)
        found = host.finish(meter, given + state)
    return host.result.unflatten(
        np.broadcast_to(np.moveaxis(a, -1, 0), (batch.size, *a.shape[:-1])) for a in found
    )


class _Host:
    """The translated stages. Their inputs and states are lists of leaves, a run's stage first."""

    def __init__(self, solver: Solver, example: Inputs, varies: tuple[bool, ...] | None) -> None:
        width = 1 if varies is None else sizes.evaluation_width(solver)
        compiled = partial(executable, solver.functions, width)
        self.is_large = solver.functions.x_layout.size > LARGE
        self.kinds = [
            Kind(own, is_shared=place < len(example.data) and not own)
            for place, own in enumerate(varies or [False] * len(jax.tree.leaves(example)))
        ]

        def translated(function: Callable, *state: Any) -> tuple[Block, Any, list]:
            program, results = jax.make_jaxpr(function, return_shape=True)(example, *state)
            kinds = self.kinds + [Kind(True)] * len(jax.tree.leaves(state))
            block = to_numpy(program, kinds, compiled, has_lanes=varies is not None)
            return block, results, program.jaxpr.invars

        def turn(stage: Stage, inputs: Inputs, out_of_time: Array, run: Run, record: Any) -> Solve:
            job = solver.job(inputs, out_of_time)
            return advance(job, Solve(run, record), stage, evaluate(job, run, stage))

        self.begin, solve, given = translated(solver.begin)
        self.dtypes = [aval(variable).dtype for variable in given]
        self.state, self.run_size = jax.tree.structure(solve), len(jax.tree.leaves(solve.run))
        flag = jax.ShapeDtypeStruct((), bool)
        self.stages = {
            stage: translated(partial(turn, stage), flag, solve.run, record)[0]
            for stage in WORKING
            for record in [None if stage == Stage.STEP else solve.record]
        }
        self.finish, result, _ = translated(partial(solver.finish, is_compiled=False), solve)
        self.result = jax.tree.structure(result)

    def in_lanes(self, inputs: Inputs) -> list:
        def one(leaf: Any, kind: Kind, dtype: Any) -> Any:
            if kind.is_shared:
                is_placed = isinstance(leaf, Array)
                return Shared(leaf if is_placed else jax.device_put(np.asarray(leaf, dtype)))
            array = np.asarray(leaf, dtype)
            return np.moveaxis(array, 0, -1).copy() if kind.varies else array[..., None]

        return list(map(one, jax.tree.leaves(inputs), self.kinds, self.dtypes))

    def run(
        self, given: list, state: list, clock: Clock, meter: Meter, hands_over: Callable[[], bool]
    ) -> list:
        """Take the solves that are in the earliest stage out of it, until all are done."""

        def goes_on(stage: Stage, _given: list, state: list) -> np.ndarray:
            return (state[0] == stage) & (not hands_over())

        def turn(stage: Stage, given: list, state: list) -> list:
            flag = _OUT_OF_TIME if clock.is_up() else _IN_TIME
            if self.is_large:
                compiler.release_memory()
            return self.stages[stage](meter, [*given, flag, *state])

        while (stage := Stage(state[0].min())) != Stage.DONE and not hands_over():
            # A step that is cut short only goes less far, but a review would be wrong.
            meter.must_stop = clock.is_up if stage == Stage.STEP else lambda: False
            used = self.run_size if stage == Stage.STEP else len(state)
            state[:used] = repeat(
                partial(goes_on, stage), partial(turn, stage), given, state[:used]
            )
        return state
