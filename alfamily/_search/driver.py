"""Repeat a search's rounds: from Python, or as a loop inside a JAX transformation."""

from contextlib import suppress

import jax
import numpy as np

from .._backends.clock import Clock
from .._backends.progress import ProgressBar
from .._problem.loops import while_loop
from .._results.search import Search
from . import improvements
from .hopping import Hopping, State
from .minima import Minima
from .rows import taken

UNLIMITED = 2**30  # solves; they are counted in 32 bits
PAUSE = 0.1  # seconds. Rounds can be so short that a line for each would flood a notebook

Found = tuple[Minima, Search]


def run(hopping: Hopping, earlier: Search | None, clock: Clock, shows_progress: bool) -> Found:
    """Ctrl-C loses only the round that it interrupts. In the first there is nothing to return."""
    bar, state = ProgressBar(shows_progress, PAUSE), hopping.first_round(earlier)
    with suppress(KeyboardInterrupt):
        while hopping.goes_on(state) and not clock.is_up():
            bar.show(*_progress(hopping, state, clock))
            state = hopping.next_round(state)
    bar.show(*_progress(hopping, state, clock), is_last=True)
    minima = taken(state.minima, state.minima.is_wanted)
    return jax.device_put((minima, improvements.trimmed(state.record)))


def run_traced(hopping: Hopping, earlier: Search | None) -> Found:
    """The arrays keep their sizes, so the last rows may be copies or failures."""
    state = while_loop(hopping.goes_on, hopping.next_round, hopping.first_round(earlier))
    return state.minima, state.record


def _progress(hopping: Hopping, state: State, clock: Clock) -> tuple[float, str]:
    found, time_used = state.minima.best, 1 - clock.remaining() / (clock.limit or np.nan)
    best = f"best f {found.fun:.10g}"
    if not found.success:
        best = f"no success, least violation {found.residuals.feasibility:.1e}"
    return np.fmax(state.solves / hopping.max_solves, time_used), f"{state.solves:,} solves, {best}"
