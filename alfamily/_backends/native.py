"""Run a small solve as machine code of its own, on a CPU. `_native` says why that is fast.

In a batch, a few solves share the lanes of a vector register and wait only for each other. So
even a method with loops inside its step loses little, and no lane is refilled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.native.function import NativeFunction, multiplies_by_zero
from .._compiler.native.graph import Unsuited
from .._problem.arrays import when
from .._solve.attempt import Stage
from .._solve.context import Job
from .._solve.phases import Solve, advance, evaluate
from .._solve.semi_infinite import nodes
from .algorithm import Inputs, Solver
from .batches import merged
from .clock import TO_THE_END
from .packing import Packed
from .slices import packing_of, take_slice

# The most operations, for one solve and for a batch. With more, XLA compiles far sooner.
MOST_OPERATIONS = {False: 80_000, True: 300_000}
# About how many there are for each variable or row, and for each one in the user's functions.
PER_UNKNOWN, PER_OWN_OPERATION = 800, 20
LARGEST_DENSE_FACTOR = 30  # variables; a larger problem fits only if it is sparse
# A chunk is long enough to pay for its call from Python, and no longer, as a short batch pads it.
NUMBERS_IN_A_CHUNK, GROUPS_IN_A_CHUNK = 2**19, 256


def expected_operations(solver: Solver, is_batch: bool) -> int | None:
    """An estimate that needs no tracing, or `None` if native code is out of the question."""
    functions, options = solver.functions, solver.options
    if options.algebra.name != "dense" or options.history_length or options.watcher is not None:
        return None
    if functions.grids or not functions.has_native_rules:
        return None
    n = functions.x_layout.size
    count = PER_UNKNOWN * (n + nodes.row_count(functions)) + PER_OWN_OPERATION * functions.work
    count += n * min(n, LARGEST_DENSE_FACTOR) ** 2
    return count if count <= MOST_OPERATIONS[is_batch] else None


def may_trace(solver: Solver, inputs: Any) -> bool:
    """Under a transformation. XLA can spread its own code over a mesh, but not native code."""
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(inputs)]
    is_on_a_mesh = not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))
    return not is_on_a_mesh and expected_operations(solver, is_batch=True) is not None


def _loop(job: Job, solve: Solve, most_turns: Array) -> tuple[Solve, Array]:
    """Each stage has its own code. The steps have their own loop, so a run's constants stay out."""

    def turn(stage: Stage, now: tuple[Solve, Array]) -> tuple[Solve, Array]:
        here = evaluate(job, now[0].run, stage, second_order=stage >= Stage.STEP)
        return advance(job, now[0], stage, here), now[1] + 1

    def is_in(stage: Stage, now: tuple[Solve, Array]) -> Array:
        return (now[0].run.stage == stage) & (now[1] < most_turns)

    def one_run(now: tuple[Solve, Array]) -> tuple[Solve, Array]:
        for stage in (Stage.SURVEY, Stage.PROBE):
            now = when(is_in(stage, now), partial(turn, stage), now)
        now = lax.while_loop(partial(is_in, Stage.STEP), partial(turn, Stage.STEP), now)
        return when(is_in(Stage.REVIEW, now), partial(turn, Stage.REVIEW), now)

    def goes_on(now: tuple[Solve, Array]) -> Array:
        return (now[0].run.stage != Stage.DONE) & (now[1] < most_turns)

    return lax.while_loop(goes_on, one_run, (solve, jnp.int32(0)))


def compiled(solver: Solver, sliced: Callable, example: Inputs, is_batch: bool) -> NativeFunction:
    """`sliced(loop, inputs, state, given)`, which is `take_slice` or calls it, without its `loop`.

    It raises `Unsuited` if the solve is too large, or has an operation with no rule.
    """
    if expected_operations(solver, is_batch) is None:
        raise Unsuited("The problem is too large, or of another kind.")

    def values(inputs: Inputs) -> Any:
        x = inputs.origin.point.x
        return solver.job(inputs).problem.values(x), solver.functions.aux(x, inputs.data)

    example, most = jax.tree.map(_shape_of, example), MOST_OPERATIONS[is_batch]
    function = NativeFunction(
        partial(sliced, _loop),
        (example, packing_of(solver, example).blank(), TO_THE_END),
        solver.functions.dtype,
        most,
        drops_users_zeros=not multiplies_by_zero(values, (example,), most),
    )
    function.prepare(in_lanes=is_batch)
    return function


class NativeSolve:
    """The turns alone, so that XLA can make the result, and its derivatives."""

    def __init__(self, solver: Solver, example: Inputs, is_batch: bool) -> None:
        self.packing = packing_of(solver, jax.tree.map(_shape_of, example))
        self.solve_slice = compiled(solver, partial(take_slice, solver), example, is_batch)

    def to_the_end(self, inputs: Inputs, given: Any = TO_THE_END) -> Solve:
        return self.packing.unpack(self.solve_slice(inputs, self.packing.blank(), given)[0])


def solve_of(solver: Solver, example: Inputs, is_batch: bool) -> NativeSolve:
    """Made once for all the kernels of a solver, whether or not that succeeds."""

    def make() -> NativeSolve | str:
        try:
            return NativeSolve(solver, example, is_batch)
        except Unsuited as reason:
            return str(reason)

    if isinstance(found := solver.kept((NativeSolve, is_batch), make), str):
        raise Unsuited(found)
    return found


class NativeLanes:
    """What `Lanes` does for a chunk of a batch, in native code."""

    def __init__(self, solver: Solver, example: Inputs) -> None:
        self._one = solve_of(solver, example, is_batch=True)
        self.width = self._one.solve_slice.width
        numbers = sum(a.size for a in self._one.packing.blank())
        groups = min(GROUPS_IN_A_CHUNK, NUMBERS_IN_A_CHUNK // numbers // self.width)
        self.capacity = self.width * max(1, groups)

    def blank(self, size: int) -> Packed:
        return self._one.packing.blank(size)

    def solve_slice(
        self, shared: Inputs, own: Inputs, count: Array, state: Packed, given: Array
    ) -> tuple[Solve, Packed, Array]:
        def one(own: Inputs, state: Packed, given: Array) -> tuple[Solve, Packed, Array]:
            state, progress = self._one.solve_slice(merged(shared, own), state, given)
            return self._one.packing.unpack(state), state, progress

        is_real, given = _for_each_row(own, count, given)
        solves, state, progress = jax.vmap(one)(own, state, given)
        has_ended = jnp.min(jnp.where(is_real, progress[:, 1], 1))
        return solves, state, jnp.stack([jnp.max(progress[:, 0]), has_ended])

    def to_the_end(self, shared: Inputs, own: Inputs, count: Array) -> Solve:
        return jax.vmap(lambda own, given: self._one.to_the_end(merged(shared, own), given))(
            own, _for_each_row(own, count, TO_THE_END)[1]
        )


def _for_each_row(own: Inputs, count: Array, given: Any) -> tuple[Array, Array]:
    """Whether it is among the first `count`, and its `Slice`. Any other row takes no turn."""
    is_real = jnp.arange(len(own.origin.point.x)) < count
    return is_real, jnp.where(is_real[:, None], given[None], np.int32(0))


def _shape_of(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(
        jnp.shape(leaf), jnp.result_type(leaf), weak_type=jax.typeof(leaf).weak_type
    )
