"""The record of each step, kept as arrays or printed as a table."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.host_call import host_call

LONGEST_RECORDED_X = 1000  # a thousand steps of so many take 8 MB


class History(eqx.Module):
    """One entry for the start and one for each step, then NaN up to `max_steps + 1` entries."""

    fun: Array
    feasibility: Array
    stationarity: Array
    penalty: Array
    """The largest penalty, on the scaled problem."""
    x: Any
    """The iterates, shaped like `x0` behind a leading axis. `None` above 1,000 variables."""


Watcher = Callable[[int, History], bool]


def empty(length: int, x: Array) -> History | None:
    if length == 0:
        return None
    blank = jnp.full(length, jnp.nan, x.dtype)
    path = jnp.full((length, x.size), jnp.nan, x.dtype) if x.size <= LONGEST_RECORDED_X else None
    return History(blank, blank, blank, blank, path)


def record(history: History | None, step: Array, entry: History) -> History | None:
    if history is None:
        return None
    return jax.tree.map(
        lambda column, value: None if column is None else column.at[step].set(value),
        history,
        entry,
        is_leaf=lambda column: column is None,
    )


def tell(watcher: Watcher, step: Array, entry: History, is_new: Array) -> Array:
    """Show the watcher each new point, and learn whether it wants the solve to stop."""

    def on_host(is_new: bool, step: int, entry: History) -> bool:
        return bool(is_new) and watcher(int(step), entry)

    return host_call(on_host, is_new, is_new, step, entry)


def print_row(step: int, entry: History) -> bool:
    if step == 0:
        print(f"{'step':>5} {'f':>16} {'violation':>12} {'stationarity':>12} {'penalty':>12}")
    figures = (f"{float(v):12.2e}" for v in (entry.feasibility, entry.stationarity, entry.penalty))
    print(f"{step:5d} {float(entry.fun):16.8e}", *figures, flush=True)
    return False
