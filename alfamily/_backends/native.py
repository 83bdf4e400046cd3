"""The native back end: a small solve as machine code of its own, on a CPU.

`_compiler.native` says why that is fast. In a batch, a few solves share the lanes of a vector
register and wait only for each other, so even a method with loops inside its step loses little.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native.function import NativeFunction, multiplies_by_zero
from .._compiler.native.graph import Unsuited
from .._solve.loops import nested_loop
from .._solve.semi_infinite import nodes
from .algorithm import Algorithm, Backend, Inputs
from .batches import merged
from .packing import Packed
from .slices import Slice, take_slice

# The most operations, for one solve and for a batch. With more, XLA compiles far sooner.
MOST_OPERATIONS = {False: 80_000, True: 300_000}
# About how many there are for each variable or row, and for each one in the user's functions.
PER_UNKNOWN, PER_OWN_OPERATION = 800, 20
LARGEST_DENSE_FACTOR = 30  # variables; a larger problem fits only if it is sparse
# A chunk is long enough to pay for its call from Python, and no longer, as a short batch pads it.
NUMBERS_IN_A_CHUNK, GROUPS_IN_A_CHUNK = 2**19, 256


def obstacle(algorithm: Algorithm, is_batch: bool) -> str | None:
    """What about the problem rules native code out, as far as that is known before it is made."""
    find = partial(_obstacle, algorithm, is_batch)
    return algorithm.kept((obstacle, is_batch), find, weight=0)


def _obstacle(algorithm: Algorithm, is_batch: bool) -> str | None:
    functions, options = algorithm.functions, algorithm.options
    if options.algebra.name != "dense":
        return "native code has only dense linear algebra"
    if options.history_length or options.watcher is not None or functions.grids:
        return "native code does not take history, verbose or semi_infinite"
    if (name := functions.without_native_rule) is not None:
        return f"the functions use {name}, which has no native rule"
    if (count := expected_operations(algorithm)) > (most := MOST_OPERATIONS[is_batch]):
        return f"native code would take about {count:,} operations, and the limit is {most:,}"
    return None


def expected_operations(algorithm: Algorithm) -> int:
    """An estimate that needs no tracing."""
    functions, n = algorithm.functions, algorithm.functions.x_layout.size
    count = PER_UNKNOWN * (n + nodes.row_count(functions)) + PER_OWN_OPERATION * functions.work
    return count + n * min(n, LARGEST_DENSE_FACTOR) ** 2


def compiled(
    algorithm: Algorithm, function: Callable, example: Inputs, is_batch: bool
) -> NativeFunction:
    """Of a function that has the arguments of an `Advance`. It may raise `Unsuited`."""
    if (reason := obstacle(algorithm, is_batch)) is not None:
        raise Unsuited(reason)

    def values(inputs: Inputs) -> Any:
        x = inputs.guess.point.x
        return algorithm.context(inputs).problem.values(x), algorithm.functions.aux(x, inputs.data)

    example, most = jax.tree.map(_shape_of, example), MOST_OPERATIONS[is_batch]
    return NativeFunction(
        function,
        (example, algorithm.packing(example).blank(), Slice().as_array()),
        algorithm.functions.dtype,
        most,
        drops_foreign_zeros=not multiplies_by_zero(values, (example,), most),
        in_lanes=is_batch,
    )


def advance_of(algorithm: Algorithm, example: Inputs, is_batch: bool) -> NativeFunction:
    """An `Advance`. It is made once for all of an algorithm's programs, or refused once."""

    def make() -> NativeFunction | str:
        try:
            function = partial(take_slice, algorithm, nested_loop)
            return compiled(algorithm, function, example, is_batch)
        except Unsuited as reason:
            return str(reason)

    if isinstance(found := algorithm.kept((advance_of, is_batch), make), str):
        raise Unsuited(found)
    return found


class NativeLanes:
    """The `Lanes` of `chunks.py`. No lane is refilled."""

    backend = Backend.NATIVE

    def __init__(self, algorithm: Algorithm, example: Inputs) -> None:
        self.function = advance_of(algorithm, example, is_batch=True)
        self.width = self.function.width
        numbers = sum(a.size for a in algorithm.packing(example).blank())
        groups = min(GROUPS_IN_A_CHUNK, NUMBERS_IN_A_CHUNK // numbers // self.width)
        self.capacity = self.width * max(1, groups)

    def advance(
        self, shared: Inputs, own: Inputs, count: Array, states: Packed, given: Array
    ) -> tuple[Packed, Array]:
        is_real = jnp.arange(len(own.guess.point.x)) < count
        given = jnp.where(is_real[:, None], given[None], np.int32(0))  # the others do nothing
        states, progress = jax.vmap(lambda own, *rest: self.function(merged(shared, own), *rest))(
            own, states, given
        )
        return states, jnp.stack([jnp.max(progress[:, 0]), jnp.min(progress[:, 1])])


def _shape_of(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))
