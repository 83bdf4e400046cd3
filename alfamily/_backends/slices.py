"""One call of a compiled solve: from the start or a packed state, for a number of turns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._problem.arrays import select
from .._solve.attempt import Stage
from .._solve.context import Job
from .._solve.phases import Solve
from .algorithm import Inputs, Solver
from .clock import Slice
from .packing import Packed, Packing

Loop = Callable[[Job, Solve, Array], tuple[Solve, Array]]
"""Goes on for at most the given turns, and tells how many it took."""


def packing_of(solver: Solver, example: Inputs) -> Packing[Solve]:
    return Packing(solver.begin_once.eval_shape(example))


def take_slice(
    solver: Solver, loop: Loop, inputs: Inputs, state: Packed, given: Array
) -> tuple[Packed, Array]:
    """The new state, and `[turns taken, has ended]`. `given` is a `Slice`."""
    packing = packing_of(solver, inputs)
    turns, resumes, out_of_time = Slice.read(given)
    solve = packing.unpack(select(resumes, state, packing.pack(solver.begin_once(inputs))))
    solve, taken = loop(solver.job(inputs, out_of_time), solve, turns)
    progress = jnp.stack([taken, (solve.run.stage == Stage.DONE).astype(jnp.int32)])
    return packing.pack(solve), progress
