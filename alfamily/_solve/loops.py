"""The iterations of a solve as a JAX loop, in the two shapes that compilers want.

Both go on until the solve is done or the `Quota` is used up, and count the iterations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import when
from .._problem.loops import while_loop
from .attempt import WORKING, Phase
from .context import Context
from .phases import State, advance, conclude, evaluate, polish

Counted = tuple[State, Array]


class Quota(NamedTuple):
    iterations: Array | int
    last_step: Array | int

    def phase_of(self, now: Counted) -> Array:
        """The phase that is due, which is `DONE` once nothing more is allowed."""
        attempt = now[0].attempt
        is_allowed = (now[1] < self.iterations) & (attempt.counters.steps < self.last_step)
        return jnp.where(is_allowed, attempt.phase, jnp.int32(Phase.DONE))


def flat_loop(context: Context, state: State, quota: Quota) -> Counted:
    """For XLA, which compiles the derivatives anew for each place that asks for them.

    Under `vmap` a solve waits for those in an earlier phase, so that each rare phase runs rarely.
    """

    def iterate(now: Counted) -> Counted:
        state, own = now[0], quota.phase_of(now)
        phase = jnp.where(own == _earliest(own), own, jnp.int32(Phase.DONE))
        here = evaluate(context, state.attempt, phase)
        for each in WORKING:
            state = when(phase == each, partial(advance, context, phase=each, here=here), state)
        return state, now[1] + 1

    return while_loop(
        lambda now: _earliest(quota.phase_of(now)) != Phase.DONE, iterate, (state, jnp.int32(0))
    )


def nested_loop(context: Context, state: State, quota: Quota) -> Counted:
    """For native code. The steps have their own loop, so an attempt's constants stay out of it."""

    def iterate(phase: Phase, now: Counted) -> Counted:
        here = evaluate(context, now[0].attempt, phase, second_order=phase >= Phase.STEP)
        return advance(context, now[0], phase, here), now[1] + 1

    def polish_and_conclude(now: Counted) -> Counted:
        """Lanes end their polish at different times, and should share one pass of what follows."""

        def derivatives(state: State) -> Derivatives:
            return evaluate(context, state.attempt, Phase.VERDICT)

        def once(carried: tuple[Counted, Derivatives]) -> tuple[Counted, Derivatives]:
            state, count = carried[0]
            return (polish(context, state, here := derivatives(state)), count + 1), here

        def goes_on(carried: tuple[Counted, Derivatives]) -> Array:
            now = carried[0]
            return (quota.phase_of(now) == Phase.VERDICT) & ~now[0].record.polish.is_over

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(derivatives, now[0]))
        (state, count), here = while_loop(goes_on, once, (now, blank))
        return conclude(context, state, here), count

    def one_attempt(now: Counted) -> Counted:
        for phase in WORKING:
            is_due = partial(lambda phase, now: quota.phase_of(now) == phase, phase)
            if phase == Phase.VERDICT and context.algebra.has_entries:
                now = polish_and_conclude(now)
            elif phase >= Phase.STEP:
                now = while_loop(is_due, partial(iterate, phase), now)
            else:
                now = when(is_due(now), partial(iterate, phase), now)
        return now

    return while_loop(
        lambda now: quota.phase_of(now) != Phase.DONE, one_attempt, (state, jnp.int32(0))
    )


@jax.custom_batching.custom_vmap
def _earliest(phase: Array) -> Array:
    """The phase itself; under `vmap`, the earliest that any of the solves is in."""
    return phase


@_earliest.def_vmap
def _earliest_of_batch(_size: int, _batched: Any, phases: Array) -> tuple[Array, bool]:
    return _earliest(jnp.min(phases, axis=0, initial=int(Phase.DONE))), False
