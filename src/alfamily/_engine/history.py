"""The record of each step, kept as arrays or printed as a table."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

LONGEST_RECORDED_X = 1000


class History(eqx.Module):
    """One entry for the start and one for each step, then NaN up to `max_steps + 1` entries."""

    fun: Array
    feasibility: Array
    stationarity: Array
    penalty: Array
    """The largest penalty, on the scaled problem."""
    x: Any
    """The iterates, shaped like `x0` behind a leading axis. `None` above 1,000 variables."""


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


def show(step: Array, entry: History, wanted: Array) -> None:
    figures = entry.fun, entry.feasibility, entry.stationarity, entry.penalty
    jax.debug.callback(_print_row, wanted, step, *figures)


def _print_row(wanted: bool, step: int, fun: float, *figures: float) -> None:
    if not wanted:
        return
    if step == 0:
        print(f"{'step':>5} {'f':>16} {'violation':>12} {'stationarity':>12} {'penalty':>12}")
    print(f"{int(step):5d} {float(fun):16.8e}", *(f"{float(v):12.2e}" for v in figures), flush=True)
