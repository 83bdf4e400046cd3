"""Lay a tree of fronts out as batches of one size, with the indices that `multifrontal.py` follows.

A slot is a place in the vector that is being solved for. Each front has one for each pivot of its
level, whether it needs it or not, and one last slot stands for all that pads a border.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiler.sparsity.colouring import Places
from .dissection import Front

MOST_PADDING = 4  # times the entries of the fronts themselves, beyond which a level is split


class Level(NamedTuple):
    """Fronts that do not depend on each other."""

    rows: np.ndarray
    """For each front, the slots of its pivots and then of its border, in increasing order."""
    pivots: slice
    """The slots of all their pivots."""
    entries: slice
    """Where their pivots' columns are stored."""
    sources: list[int]
    """The levels of their children, whose Schur complements are joined into one vector."""
    children: np.ndarray
    """Two tables like `rows` for their first children, and two for their second: where the child's
    row starts in that vector, and which of its rows it is. Both have -1 for a row that it lacks."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, of pivots in each, and of rows in each."""
        count, size = self.rows.shape
        return count, (self.pivots.stop - self.pivots.start) // count, size

    @property
    def border(self) -> np.ndarray:
        return self.rows[:, self.shape[1] :]


class _Child(NamedTuple):
    level: int
    front: int


class Levels:
    """`places` gives those of the entries, in either triangle. Entries in one place are summed."""

    def __init__(self, fronts: list[Front], places: Callable[[], Places]) -> None:
        groups, size = list(_groups(fronts)), sum(front.pivots.size for front in fronts)
        pivots = [_padded([fronts[k].pivots for k in group], size, least=1) for group in groups]
        self.unknowns = np.concatenate([*pivots, [size]], axis=None, dtype=np.int32)
        """In each slot. Padding has one past the last."""
        self.slots = np.argsort(self.unknowns)[:size].astype(np.int32)
        """Of each unknown."""
        self.padding = np.flatnonzero(self.unknowns[:-1] == size)
        """The slots of the pivots that only pad a front. Their diagonal entry is 1."""
        self.all: list[Level] = []
        self._places, self._last_slot = places, self.unknowns.size - 1

        where = {k: _Child(level, i) for level, own in enumerate(groups) for i, k in enumerate(own)}
        slot = self.stored = 0
        for group, own in zip(groups, pivots, strict=True):
            borders = [np.sort(self.slots[fronts[k].border]) for k in group]
            rows = np.hstack(
                [slot + np.arange(own.size).reshape(own.shape), _padded(borders, self._last_slot)]
            )
            children = [
                [where[c] for c in fronts[k].children if fronts[c].border.size] for k in group
            ]
            entries = slice(self.stored, self.stored + own.size * rows.shape[1])
            self.all.append(
                Level(rows, slice(slot, slot + own.size), entries, *self._links(rows, children))
            )
            slot, self.stored = slot + own.size, entries.stop

    def _links(
        self, rows: np.ndarray, children: list[list[_Child]]
    ) -> tuple[list[int], np.ndarray]:
        """A level's `sources` and `children`."""
        sources = sorted({child.level for own in children for child in own})
        sizes = [self.all[k].border.size * self.all[k].border.shape[1] for k in sources]
        offsets = dict(zip(sources, np.cumsum([0, *sizes]), strict=False))
        tables = np.full((max(map(len, children)), 2, *rows.shape), -1, np.int32)
        for front, own in enumerate(children):
            for (starts, columns), child in zip(tables, own, strict=False):
                border = self.all[child.level].border[child.front]
                real = np.flatnonzero(border < self._last_slot)
                places = np.searchsorted(rows[front], border[real])
                first_row = child.front * border.size
                starts[front, places] = offsets[child.level] + (first_row + real) * border.size
                columns[front, places] = real
        return sources, tables

    @property
    def front_entries(self) -> int:
        return sum(level.rows.size * level.rows.shape[1] for level in self.all)

    @cached_property
    def destinations(self) -> np.ndarray:
        """Where each entry is stored, and then each of the padding's."""
        ends = np.hstack([self.slots[np.array(self._places())], (self.padding, self.padding)])
        columns, rows = ends.min(axis=0), ends.max(axis=0)
        found = np.empty(columns.size, np.int32)
        for level in self.all:
            count, p, _ = level.shape
            own = np.flatnonzero((columns >= level.pivots.start) & (columns < level.pivots.stop))
            front, column = np.divmod(columns[own] - level.pivots.start, p)
            keys = np.arange(count)[:, None] * self.unknowns.size + level.rows
            row = np.searchsorted(keys.ravel(), front * self.unknowns.size + rows[own])
            found[own] = level.entries.start + row * p + column
        return found


def _padded(rows: list[np.ndarray], filler: int, least: int = 0) -> np.ndarray:
    found = np.full((len(rows), max(least, *map(len, rows))), filler, np.int32)
    for padded, row in zip(found, rows, strict=True):
        padded[: row.size] = row
    return found


def _groups(fronts: list[Front]) -> Iterator[list[int]]:
    """By height, and within one from the largest down."""
    order = sorted(range(len(fronts)), key=lambda k: (fronts[k].height, -fronts[k].size))
    heights, pivots, borders = np.array(
        [(fronts[k].height, fronts[k].pivots.size, fronts[k].border.size) for k in order]
    ).T
    start = 0
    while start < len(order):
        own = slice(start, np.searchsorted(heights, heights[start], side="right"))
        size = np.maximum.accumulate(pivots[own]) + np.maximum.accumulate(borders[own])
        padded, real = (np.arange(size.size) + 1) * size**2, np.cumsum((pivots + borders)[own] ** 2)
        end = start + 1 + np.flatnonzero(padded <= MOST_PADDING * real)[-1]
        yield order[start:end]
        start = end
