"""The restart after an attempt that ended at a kink: with it rounded off, or more narrowly."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import is_among, scattered, select
from ..._problem.problem import Point
from ..attempt import Ending
from ..context import Context
from ..kinks.smoothing import BEYOND_TOL, Smoothing, Track
from ..status import Status
from ..termination.outcome import Outcome
from .restart import NEAR, NUDGE, Findings, Restart

EXACTNESS = 1e-3  # of a wide level; the next start is extrapolated from this answer


def at_a_kink(
    context: Context, restart: Restart, outcome: Outcome, found: Findings
) -> list[tuple[Array, Restart]]:
    if restart.smoothing is None or restart.track is None:
        stop = replace(restart, wanted=jnp.asarray(False))
        return [(outcome.is_on_kink, stop)] if context.kinks else []
    old, is_solved = restart.smoothing, found.ending == Ending.CONVERGED
    spreads = jnp.where(found.has_values, found.kinks.spreads, old.spreads)
    new, is_first = old.narrower(context.tol, is_solved, spreads), old.level == 0
    new = select(restart.escapes > 0, new.sparing_ridges(found.kinks), new)
    x, y = outcome.point.x, outcome.point.y
    start = jnp.where(
        is_solved, restart.track.predict(context.problem.box, x, old.level, new.level), x
    )
    # On a kink at the top, as where two sides tie, a first-order method would stay for ever.
    start += jnp.where(is_first, NUDGE * new.level * scattered(x) * outcome.scale.variables, 0)
    keeps_y = is_first | found.feasible_at_nodes | is_solved
    narrower = replace(
        restart,
        start=Point(context.problem.box.clip_strictly(start), jnp.where(keeps_y, y, 0)),
        distance=jnp.where(is_first | ~keeps_y, NEAR, jnp.clip(new.level / 10, context.tol, NEAR)),
        tol=jnp.maximum(context.tol, new.level * EXACTNESS),
        smoothing=new,
        track=Track(x, jnp.where(is_solved, old.level, 0)),
    )
    return [(_needs_narrowing(context, restart, outcome, found, old, new), narrower)]


def _needs_narrowing(
    context: Context,
    restart: Restart,
    outcome: Outcome,
    found: Findings,
    old: Smoothing,
    new: Smoothing,
) -> Array:
    ending, is_wide = found.ending, old.is_wide(context.tol)
    is_at_rest = is_among(ending, Ending.CONVERGED, Ending.STALLED, Ending.LEAST_VIOLATION)
    is_violated = (outcome.violation > context.tol) & found.feasible_at_nodes & ~restart.restoring
    is_too_coarse = is_violated | (is_at_rest & ~found.kinks.is_faithful)
    is_too_coarse &= new.level > BEYOND_TOL * context.tol
    is_needed = (is_wide & is_at_rest) | (outcome.is_on_kink & ((old.level == 0) | is_too_coarse))
    is_needed &= (outcome.status == Status.STALLED) & ~found.descent.is_possible
    # A rounded minimum is below the true one, and may have left the domain of a logarithm.
    return is_needed | (is_wide & (ending == Ending.NOT_FINITE))
