"""A batch on the XLA back end: `vmap` over a fixed number of lanes, which are refilled.

Under a plain `vmap` every solve runs as long as the slowest. Here the solves wait in a pool. Every
few iterations, the lanes take those that are in the earliest phases.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.arrays import select
from .._problem.loops import while_loop
from .._solve.attempt import Phase
from .._solve.loops import Quota, flat_loop
from .algorithm import Algorithm, Backend, Inputs
from .batches import merged
from .packing import Packed
from .slices import UNLIMITED, Slice, phase_of

ITERATIONS_BETWEEN_REFILLS = 4  # a refill costs about as much as an iteration of a small problem
CHUNK = 16  # in widths. Lanes idle only at the end of a chunk, and a short batch pads one
DISTINCT: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True}


class XlaLanes:
    """The `Lanes` of `lanes.py`."""

    backend = Backend.XLA

    def __init__(self, algorithm: Algorithm, example: Inputs, width: int, capacity: int) -> None:
        self._algorithm, self._packing = algorithm, algorithm.packing(example)
        self.width, self.capacity = width, capacity

    def advance(
        self, shared: Inputs, own: Inputs, count: Array, states: Packed, given: Array
    ) -> tuple[Packed, Array]:
        asked, is_real = Slice(*given), jnp.arange(len(own.guess.point.x)) < count
        first = jax.vmap(lambda own: self._packing.pack(self._algorithm.init(merged(shared, own))))
        phases = jnp.where(is_real, phase_of(fresh := first(own)), jnp.int32(Phase.DONE))
        fresh = fresh._replace(integers=fresh.integers.at[:, 0].set(phases))

        def refill(now: tuple[Packed, Array]) -> tuple[Packed, Array]:
            pool, taken = now
            rows = jax.lax.top_k(-phase_of(pool).astype(jnp.float32), self.width)[1]
            most = jnp.minimum(ITERATIONS_BETWEEN_REFILLS, asked.iterations - taken)
            iterate = partial(self._iterate, shared, most, asked.interrupt)
            if self.width == 1:  # some callbacks have no batched form
                rows = rows[0]
            else:
                iterate = jax.vmap(iterate)
            lanes = iterate(*jax.tree.map(lambda a: a[rows], (own, pool)))
            pool = jax.tree.map(lambda a, new: a.at[rows].set(new, **DISTINCT), pool, lanes)
            return pool, taken + most

        def is_over(pool: Packed) -> Array:
            return jnp.all(phase_of(pool) == Phase.DONE)

        pool, taken = while_loop(
            lambda now: ~is_over(now[0]) & (now[1] < asked.iterations),
            refill,
            (select(asked.resumes != 0, states, fresh), jnp.int32(0)),
        )
        past_steps = jnp.sum(is_real & (phase_of(pool) > Phase.STEP))
        return pool, jnp.stack([taken, is_over(pool), past_steps], dtype=jnp.int32)

    def _iterate(
        self, shared: Inputs, most: Array, interrupt: Array, own: Inputs, packed: Packed
    ) -> Packed:
        context = self._algorithm.context(merged(shared, own), interrupt)
        state, _ = flat_loop(context, self._packing.unpack(packed), Quota(most, UNLIMITED))
        return self._packing.pack(state)
