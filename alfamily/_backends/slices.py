"""A compiled solve runs in slices, so that Python can keep a time limit, or stop after a step.

Each back end makes an `Advance`: from the inputs, a packed state and a `Slice`, the new state.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem.arrays import select
from .._solve.attempt import Ending, Phase
from .._solve.loops import Allowance
from .algorithm import Algorithm, Inputs
from .clock import SECONDS_PER_SLICE, Clock, Pace
from .packing import Packed

UNLIMITED = 2**30  # it can be added to a count of steps within 32 bits


class Slice(NamedTuple):
    """What a back end is asked to do. The default is a whole solve. It crosses as one array."""

    iterations: Any = UNLIMITED
    steps: Any = UNLIMITED
    resumes: Any = False
    """Whether to go on from the state that is given, and not from the start."""
    interrupt: Any = Ending.RUNNING

    @property
    def gives_solution(self) -> bool:
        return self.iterations == self.steps == UNLIMITED

    def as_array(self) -> np.ndarray:
        return np.array(self, np.int32)


Advance = Callable[[Inputs, Packed, Any], tuple[Packed, Array]]
"""It also gives its progress: `[iterations taken, whether nothing is left to do]`."""


def take_slice(
    algorithm: Algorithm, loop: Callable, inputs: Inputs, packed: Packed, given: Array
) -> tuple[Packed, Array]:
    """An `Advance`, from one of `_solve.loops`."""
    packing, asked = algorithm.packing(inputs), Slice(*given)
    state = packing.unpack(select(asked.resumes != 0, packed, packing.pack(algorithm.init(inputs))))
    last_step = state.attempt.counters.steps + asked.steps
    context = algorithm.context(inputs, asked.interrupt)
    state, taken = loop(context, state, Allowance(asked.iterations, last_step))
    is_over = (state.attempt.phase == Phase.DONE) | (state.attempt.counters.steps >= last_step)
    return packing.pack(state), jnp.stack([taken, is_over.astype(jnp.int32)])


def phase_of(packed: Packed) -> Any:
    """It is the first of a state's integers."""
    return packed.integers[..., 0]


def in_slices(
    kernel: Callable, state: Packed, asked: Slice, pace: Pace, clock: Clock
) -> tuple[Any, Packed, list[int]]:
    """Call `kernel(state, slice)` for half a second at a time, and give what it gave last.

    That is a result, the state, and any integers that follow the progress in its array.
    """
    while True:
        left, began = clock.remaining(), time.perf_counter()
        most = pace.within(min(left, SECONDS_PER_SLICE) if left > 0 else SECONDS_PER_SLICE)
        interrupt = asked.interrupt if left > 0 else Ending.MAX_SECONDS
        given = (min(most, asked.iterations), asked.steps, asked.resumes, int(interrupt))
        result, state, progress = _without_checks(kernel, state, np.array(given, np.int32))
        taken, is_over, *more = np.asarray(progress.block_until_ready()).tolist()
        pace.observe(taken, time.perf_counter() - began)
        if is_over or asked.iterations == 0 or clock.is_abandoned:
            return result, state, more
        asked = asked._replace(resumes=True)


def _without_checks(kernel: Callable, *given: Any) -> Any:
    """An unfinished solve holds NaN and infinity by design, at which JAX's debugging would stop."""
    if not (jax.debug_nans.value or jax.debug_infs.value):
        return kernel(*given)
    with jax.debug_nans(False), jax.debug_infs(False):
        return kernel(*given)
