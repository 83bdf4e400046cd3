"""Plan the work that is not entry by entry, as tables of cells for a few general routines.

A table is data, so a larger array makes no more code. `routines.py` says how each is read.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .graph import OWN


class Routine(NamedTuple):
    kind: str
    dtype: np.dtype
    cells: int
    """How many it takes at once, from each cell in its table on: one, or a chunk."""
    operation: str = "set"
    repeats: bool = False
    """Whether each source, or each second factor, is one cell that is repeated."""
    ending: str = ""
    """What follows a fold or a sum of products: "across" its cells, or a "quotient"."""
    height: int = 1
    """With `width`, the shape of a tile."""
    width: int = 1


class Call(NamedTuple):
    routine: Routine
    table: np.ndarray
    """It has a row for each pass of a loop, or just one."""


class View(NamedTuple):
    starts: np.ndarray
    """The first cell of each chunk."""
    repeats: bool
    """Whether that cell fills its chunk. Otherwise the cells after it do."""


def fixed_rows(routine: Routine, *columns: np.ndarray) -> list[Call]:
    """The call with these columns, unless they are empty. A leading axis counts passes."""
    table = np.stack(np.broadcast_arrays(*map(np.atleast_2d, columns)), axis=-1)
    return [Call(routine, table.reshape(len(table), -1))] if table.size else []


def ragged_rows(
    routine: Routine, heads: Sequence, counts: np.ndarray, terms: Sequence[np.ndarray]
) -> list[Call]:
    """The call whose rows each have a count, their heads, and then that many of the terms."""
    lengths = 1 + len(heads) + counts * len(terms)
    in_heads = (np.cumsum(lengths) - lengths)[:, None] + np.arange(1 + len(heads))
    table, is_term = np.empty(lengths.sum(), np.int64), np.ones(lengths.sum(), bool)
    is_term[in_heads] = False
    table[in_heads] = np.stack(np.broadcast_arrays(counts, *heads), axis=-1)
    table[is_term] = np.stack(terms, axis=-1).ravel()
    return [Call(routine, table[None])] if table.size else []


def spread(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges with those starts and lengths, one after another."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _chunks(continues: np.ndarray, chunk: int, may_overlap: bool) -> tuple[np.ndarray, np.ndarray]:
    """In a list of cells: where whole chunks start, and which cells are in none.

    `continues` tells for each cell but the first whether it comes right after the one before.
    """
    starts = np.flatnonzero(np.r_[True, ~continues])
    lengths = np.diff(starts, append=len(continues) + 1)
    counts = np.where(lengths >= chunk, (lengths + may_overlap * (chunk - 1)) // chunk, 0)
    within = np.minimum(spread(0 * starts, counts) * chunk, np.repeat(lengths - chunk, counts))
    firsts, is_left = np.repeat(starts, counts) + within, np.ones(len(continues) + 1, bool)
    is_left[firsts[:, None] + np.arange(chunk)] = False
    return firsts, is_left


def copies(targets: np.ndarray, sources: np.ndarray, dtype: np.dtype, chunk: int) -> list[Call]:
    """Each is a vector of cells, or has a row for each pass. What lies in a row goes in chunks."""
    targets, sources = np.broadcast_arrays(np.atleast_2d(targets), np.atleast_2d(sources))
    if not targets.size:
        return []
    continues = np.all((np.diff(targets) == 1) & (np.diff(sources) == 1), axis=0)
    firsts, is_left = _chunks(continues, chunk, may_overlap=True)
    return [
        *fixed_rows(Routine("copy", dtype, chunk), targets[:, firsts], sources[:, firsts]),
        *fixed_rows(Routine("copy", dtype, 1), targets[:, is_left], sources[:, is_left]),
    ]


def assembly(cells: np.ndarray, dtype: np.dtype, chunk: int) -> list[Call]:
    """Fill a buffer from its `cells`, which are negative in its padding. Most may be one zero."""
    is_left, median = cells >= 0, np.partition(cells, cells.size // 2)[cells.size // 2]
    calls = []
    if chunk > 1 and median >= 0 and 2 * np.count_nonzero(cells == median) > cells.size >= chunk:
        routine = Routine("copy", dtype, chunk, repeats=True)
        calls = fixed_rows(routine, OWN + np.arange(0, cells.size, chunk), median)
        is_left &= cells != median
    return calls + copies(OWN + np.flatnonzero(is_left), cells[is_left], dtype, chunk)


def fold(routine: Routine, targets: np.ndarray, terms: np.ndarray) -> list[Call]:
    """Combine the terms that have the same target, in their order. The targets are sorted."""
    is_first = np.diff(targets, prepend=-1) != 0
    counts = np.diff(np.flatnonzero(is_first), append=targets.size) - 1
    return ragged_rows(routine, [targets[is_first], terms[is_first]], counts, [terms[~is_first]])


def fold_in_any_order(
    operation: str, targets: np.ndarray, terms: np.ndarray, dtype: np.dtype, chunk: int
) -> list[Call]:
    """Terms that lie in a row are combined in chunks, and then the others one by one."""
    order = np.lexsort((terms, targets))
    targets, terms = targets[order], terms[order]
    continues = (np.diff(targets) == 0) & (np.diff(terms) == 1)
    firsts, is_left = _chunks(continues, chunk, may_overlap=operation not in ("add", "mul"))
    begun = np.intersect1d(targets[firsts], targets[is_left])
    order = np.argsort(rest := np.r_[targets[is_left], begun], kind="stable")
    in_chunks = Routine("fold", dtype, chunk, operation, ending="across")
    return [
        *fold(in_chunks, targets[firsts], terms[firsts]),
        *fold(
            Routine("fold", dtype, 1, operation), rest[order], np.r_[terms[is_left], begun][order]
        ),
    ]
