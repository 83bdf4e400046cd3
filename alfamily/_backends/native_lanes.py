"""A batch in native code: a CPU's vector lanes, or one launch on a GPU."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler import devices
from .._compiler.native.function import NativeFunction
from .._compiler.target import Target
from . import sizes
from .algorithm import Algorithm, Backend, Inputs
from .batches import merged
from .forms import forms
from .native import advance_of, compiled, slice_job
from .packing import Packed
from .slices import take_slice_and_assemble

# A chunk is long enough to pay for its call from Python, and no longer, as a short batch pads it.
NUMBERS_FOR_A_CORE, GROUPS_IN_A_CHUNK = 2**19, 256
LEAST_GROUPS_FOR_A_CORE = 4  # the cores wait for each other at the end of a chunk
COPIES_OF_A_STATE = 4  # on a GPU: it goes in and out, and each is transposed


class NativeLanes:
    """The `Lanes` of `lanes.py`. No lane is refilled."""

    backend = Backend.NATIVE

    def __init__(
        self,
        algorithm: Algorithm,
        example: Inputs,
        target: Target,
        count: int,
        memory: int,
        assembles: bool,
    ) -> None:
        """A GPU takes all the `count` solves at once, if they fit in that `memory`."""
        numbers = sum(a.size for a in algorithm.packing(example).blank())
        function_for = partial(_with_solution if assembles else advance_of, algorithm, example)
        if target.platform == "cpu":
            self.function = function_for(target.times(count))
            self.width = self.function.form.renderer.lanes
            cores, groups = devices.core_count(), NUMBERS_FOR_A_CORE // numbers // self.width
            groups = cores * max(groups, min(cores, LEAST_GROUPS_FOR_A_CORE))
            self.capacity = self.width * min(groups, GROUPS_IN_A_CHUNK)
        else:  # putting a solution together may take as much as an iteration
            numbers *= COPIES_OF_A_STATE
            numbers += sizes.numbers_in_a_lane(algorithm, algorithm.functions.largest_array)
            most = memory // (numbers * algorithm.functions.dtype.itemsize)
            self.width = self.capacity = min(sizes.rounded_up(count), sizes.power_of_two(most))
            self.function = function_for(target.times(self.capacity))

    def advance(
        self, shared: Inputs, own: Inputs, count: Array, states: Packed, given: Array
    ) -> tuple:
        """If they assemble the solutions, those come first."""
        is_real = jnp.arange(len(own.guess.point.x)) < count
        given = jnp.where(is_real[:, None], given[None], np.int32(0))  # the others do nothing
        *found, progress = jax.vmap(lambda own, *rest: self.function(merged(shared, own), *rest))(
            own, states, given
        )
        taken, is_over = progress.T
        ended = jnp.sum(is_real & (is_over != 0))
        return *found, jnp.stack([jnp.max(taken), jnp.min(is_over), ended], dtype=jnp.int32)


def _with_solution(algorithm: Algorithm, example: Inputs, target: Target) -> NativeFunction:
    function = partial(take_slice_and_assemble, algorithm, Backend.NATIVE)
    results = algorithm.solution_like(example), Packed(0, 0), 0
    job = slice_job(algorithm, take_slice_and_assemble, function, example, results)
    return compiled(algorithm, example, job, forms(algorithm, target))
