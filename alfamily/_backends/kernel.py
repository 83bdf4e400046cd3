"""Run one solve as one compiled loop."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.native.fallback import native_or_portable
from .._compiler.native.graph import Unsuited
from .._problem.arrays import when
from .._problem.loops import while_loop
from .._solve.attempt import WORKING, Stage
from .._solve.context import Job
from .._solve.phases import Solve, advance, evaluate
from . import effort as compiler
from . import native
from .algorithm import Inputs, Solver
from .clock import MOST_TURNS, Clock, Pace, in_slices
from .packing import Packed
from .slices import Loop, packing_of, take_slice


def turn(job: Job, solve: Solve, stage: Array) -> Solve:
    """Evaluate, and advance by the given stage."""
    here = evaluate(job, solve.run, stage)
    for each in WORKING:
        solve = when(stage == each, partial(advance, job, stage=each, here=here), solve)
    return solve


@jax.custom_batching.custom_vmap
def _earliest(stage: Array) -> Array:
    """The stage itself; under `vmap`, the earliest that any of the solves is in."""
    return stage


@_earliest.def_vmap
def _earliest_of_batch(_size: int, _batched: Any, stages: Array) -> tuple[Array, bool]:
    return _earliest(jnp.min(stages, axis=0, initial=int(Stage.DONE))), False


def _loop(job: Job, solve: Solve, most_turns: Array | int) -> tuple[Solve, Array]:
    """Under `vmap` a solve waits for those behind it, so that each rare stage runs rarely."""

    def goes_on(now: tuple[Solve, Array]) -> Array:
        return (_earliest(now[0].run.stage) != Stage.DONE) & (now[1] < most_turns)

    def next_turn(now: tuple[Solve, Array]) -> tuple[Solve, Array]:
        own = now[0].run.stage
        stage = jnp.where(own == _earliest(own), own, jnp.int32(Stage.DONE))
        return turn(job, now[0], stage), now[1] + 1

    return while_loop(goes_on, next_turn, (solve, jnp.int32(0)))


def solve_traced(solver: Solver, inputs: Inputs) -> Any:
    """Inside a JAX transformation, where the loop runs to its end."""

    def by_xla(inputs: Inputs) -> Solve:
        return _loop(solver.job(inputs), solver.begin_once(inputs), MOST_TURNS)[0]

    def natively(is_mapped: bool, inputs: Inputs) -> Solve:
        return native.solve_of(solver, inputs, is_mapped).to_the_end(inputs)

    def whole(inputs: Inputs) -> Any:
        if not native.may_trace(solver, inputs):
            return solver.finish(inputs, by_xla(lax.stop_gradient(inputs)), True)
        shapes = solver.begin_once.eval_shape(inputs)
        return solver.finish(inputs, native_or_portable(natively, by_xla, shapes, inputs), True)

    return solver.kept(solve_traced, lambda: jax.jit(whole))(inputs)


def solve(solver: Solver, inputs: Inputs, clock: Clock, begun: Solve | None = None) -> Any:
    """Outside any, in slices of time. `begun` is the state of a solve that the host hands over."""
    is_local = compiler.is_on_one_cpu(inputs.data)
    kernel = solver.kept((_Kernel, is_local), lambda: _Kernel(solver, inputs, is_local))
    return kernel.solve(inputs, clock, begun)


class _Kernel:
    def __init__(self, solver: Solver, example: Inputs, is_local: bool) -> None:
        self.packing = packing = packing_of(solver, example)

        def with_result(loop: Loop, *given: Any) -> tuple[Any, Packed, Array]:
            state, progress = take_slice(solver, loop, *given)
            return solver.finish(given[0], packing.unpack(state), True), state, progress

        solve_slice: Callable = partial(with_result, _loop)
        with suppress(Unsuited):
            if is_local:  # XLA would take longer over the result than a small solve takes
                solve_slice = native.compiled(solver, with_result, example, is_batch=False)
        options = compiler.for_one_solve(solver)
        self.compiled = jax.jit(solve_slice, compiler_options=options)
        self.blank, self.pace = jax.device_put(packing.blank()), Pace(1, MOST_TURNS)

    def solve(self, inputs: Inputs, clock: Clock, begun: Solve | None) -> Any:
        state = self.blank if begun is None else self.packing.pack(begun)
        return in_slices(partial(self.compiled, inputs), state, begun is not None, self.pace, clock)
