"""Sort the rows of a table into levels, so that workers can share out the rows of each.

No row of a level reads or writes a cell that another of it writes. `routines.py` describes rows.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import routines
from ..tables import Routine, spread

LEAST_PIECE = 8  # terms, which take about as long as the further level that adds the pieces up


class Spare(NamedTuple):
    """The addresses of cells for the pieces of long rows."""

    zero: int
    minus_one: int
    """These two hold that number, in float64."""
    sums: np.ndarray
    quotients: np.ndarray
    """Twice as many of each as there are workers."""


class Levels(NamedTuple):
    table: np.ndarray
    """With its rows in the order of their levels."""
    starts: np.ndarray
    """Of each row, in words."""
    bounds: np.ndarray
    """Each level's first row, and then the number of rows."""


def levels(routine: Routine, table: np.ndarray, workers: int, spare: Spare) -> Levels:
    """`table` has addresses. Within a level the longest rows come first, to run side by side."""
    lengths = _lengths(routine, table[0])
    starts, level = np.cumsum(lengths) - lengths, _level_of_each(routine, table, lengths)
    order = np.lexsort((-lengths, level))
    table, lengths = table[:, spread(starts[order], lengths[order])], lengths[order]
    found = Levels(table, np.cumsum(lengths) - lengths, np.r_[0, np.cumsum(np.bincount(level))])
    if routines.row_length(routine) is not None or table[0, found.starts].max() <= 2 * LEAST_PIECE:
        return found
    return _with_long_rows_cut(routine, found, workers, spare)


def _lengths(routine: Routine, words: np.ndarray) -> np.ndarray:
    if (length := routines.row_length(routine)) is not None:
        return np.full(words.size // length, length)
    (head, each), listed, lengths, start = routines.ragged_shape(routine), words.tolist(), [], 0
    while start < len(listed):
        lengths.append(head + each * listed[start])
        start += lengths[-1]
    return np.array(lengths)


def _level_of_each(routine: Routine, table: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The earliest that keeps the order of every two rows that share a cell, in any pass."""
    rows, places = np.repeat(np.arange(lengths.size), lengths), spread(0 * lengths, lengths)
    is_cell, is_written = routines.roles(routine, places)
    cells = (table[:, is_cell] + (np.arange(len(table))[:, None] << 32)).ravel()
    rows, is_written = (np.tile(a[is_cell], len(table)) for a in (rows, is_written))
    order = np.lexsort((is_written, rows, cells))
    cells, rows, is_written, count = cells[order], rows[order], is_written[order], cells.size

    # An access follows the last write before it, and comes before the next write after it.
    every = np.arange(count)
    last = np.r_[0, np.maximum.accumulate(np.where(is_written, every, 0))[:-1]]
    following = np.minimum.accumulate(np.where(is_written, every, count - 1)[::-1])[::-1]
    first, second = np.r_[last, every], np.r_[every, following]
    is_order = (cells[first] == cells[second]) & (rows[first] < rows[second])
    is_order &= is_written[first] | is_written[second]
    earlier, later = rows[first[is_order]], rows[second[is_order]]

    level, order = np.zeros(lengths.size, int), np.argsort(later, kind="stable")
    waiting, firsts = np.unique(later[order], return_index=True)
    for row, own in zip(waiting.tolist(), np.split(earlier[order], firsts)[1:], strict=True):
        level[row] = 1 + level[own].max()
    return level


def _with_long_rows_cut(routine: Routine, whole: Levels, workers: int, spare: Spare) -> Levels:
    """Where a long row would keep the others waiting, workers take pieces of it.

    One more level then combines their results.
    """
    words, done = whole.table[0], []
    rows, counts = np.split(words, whole.starts[1:]), words[whole.starts]
    for start, end in zip(whole.bounds[:-1].tolist(), whole.bounds[1:].tolist(), strict=True):
        own = counts[start:end]
        piece = max(LEAST_PIECE, math.isqrt(own[0]), -(-own.sum() // workers))
        long, pieces, totals = np.count_nonzero(own > 2 * piece), [], []
        for row in rows[start : start + long]:
            places = len(pieces) + np.arange(-(-row[0] // piece))
            *more, total = _cut(routine, row, spare, places)
            pieces += more
            totals.append(total)
        done += [level for level in (rows[start + long : end] + pieces, totals) if level]
    lengths = np.array([row.size for level in done for row in level])
    table = np.concatenate([row for level in done for row in level])[None]
    return Levels(table, np.cumsum(lengths) - lengths, np.cumsum([0, *map(len, done)]))


def _cut(routine: Routine, row: np.ndarray, spare: Spare, places: np.ndarray) -> list[np.ndarray]:
    """The rows of its pieces, which fill those spare cells, and then the row that combines them."""
    (head, each), sums = routines.ragged_shape(routine), spare.sums[places]
    pieces = np.array_split(row[head:].reshape(-1, each), places.size)
    if routine.kind == "fold":
        rows = [[len(own) - 1, cell, *own.flat] for own, cell in zip(pieces, sums, strict=True)]
        return list(map(np.array, [*rows, [places.size, *row[1:head], *sums]]))
    rows = [
        [*[len(own), cell, spare.zero, quotient, spare.minus_one][:head], *own.flat]
        for own, cell, quotient in zip(pieces, sums, spare.quotients[places], strict=True)
    ]
    pairs = np.stack(np.broadcast_arrays(sums, spare.minus_one), axis=-1)
    return list(map(np.array, [*rows, [places.size, *row[1:head], *pairs.flat]]))
