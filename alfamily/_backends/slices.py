"""A compiled solve runs in slices, so that Python can keep a time limit, or stop after a step.

Each back end makes an `Advance`: from the inputs, a packed state and a `Slice`, the new state.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.jaxpr.precision import full_precision
from .._problem.arrays import select
from .._problem.layout import PyTree
from .._solve.attempt import Ending, Phase
from .._solve.loops import Quota
from .algorithm import Algorithm, Backend, Inputs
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


@full_precision()
def take_slice(
    algorithm: Algorithm, loop: Callable, inputs: Inputs, packed: Packed, given: Array
) -> tuple[Packed, Array]:
    """An `Advance`, from one of `_solve.loops`."""
    packing, asked = algorithm.packing(inputs), Slice(*given)
    state = packing.unpack(select(asked.resumes != 0, packed, packing.pack(algorithm.init(inputs))))
    last_step = state.attempt.counters.steps + asked.steps
    context = algorithm.context(inputs, asked.interrupt)
    state, taken = loop(context, state, Quota(asked.iterations, last_step))
    is_over = (state.attempt.phase == Phase.DONE) | (state.attempt.counters.steps >= last_step)
    # JAX 0.12 cannot `stack` these under a `vmap` over an explicit mesh axis.
    return packing.pack(state), jnp.concatenate([taken[None], is_over[None]])


def take_slice_and_assemble(
    algorithm: Algorithm, backend: Backend, loop: Callable, inputs: Inputs, *given: Any
) -> tuple[PyTree, Packed, Array]:
    """The solution, which means nothing until the solve has ended, and then what that gives."""
    state, progress = take_slice(algorithm, loop, inputs, *given)
    solution = algorithm.solution(inputs, algorithm.packing(inputs).unpack(state), backend)
    return solution, state, progress


def phase_of(packed: Packed) -> Any:
    """It is the first of a state's integers."""
    return packed.integers[..., 0]


class Slicer:
    """Calls a kernel for half a second at a time.

    The kernel takes a state and a slice last. It gives a result, the state, and its progress,
    which more integers may follow.
    """

    def __init__(self, kernel: Callable) -> None:
        self._kernel, self._pace = kernel, Pace(1, UNLIMITED)
        self._placed = functools.cache(lambda *asked: jax.device_put(Slice(*asked).as_array()))

    def run(
        self,
        given: tuple,
        now: Packed,
        asked: Slice,
        clock: Clock,
        show: Callable[..., None] | None = None,
    ) -> tuple[Any, Packed, np.ndarray]:
        """The last result and state, and those further integers. `show` gets the earlier ones."""
        iterations, steps, resumes, interrupt = asked
        while True:
            left, began = clock.remaining(), time.perf_counter()
            most = self._pace.within(left if 0 < left < SECONDS_PER_SLICE else SECONDS_PER_SLICE)
            most = 1 << (most.bit_length() - 1) if iterations else 0  # so that there are few slices
            one = self._placed(most, steps, resumes, interrupt if left > 0 else Ending.MAX_SECONDS)
            result, now, progress = _without_checks(self._kernel, *given, now, one)
            progress = np.asarray(progress.block_until_ready())
            taken, is_over = progress.item(0), progress.item(1)
            self._pace.observe(taken, time.perf_counter() - began)
            if is_over or not iterations or clock.is_abandoned:
                return result, now, progress[2:]
            if show is not None:
                show(*progress[2:].tolist())
            resumes = True


def _without_checks(kernel: Callable, *given: Any) -> Any:
    """An unfinished solve holds NaN and infinity by design, at which JAX's debugging would stop."""
    if not (jax.debug_nans.value or jax.debug_infs.value):
        return kernel(*given)
    with jax.debug_nans(False), jax.debug_infs(False):
        return kernel(*given)
