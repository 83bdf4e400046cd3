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

    pivots: slice
    """Their slots."""
    border: np.ndarray
    """For each front, the slots of its border."""
    entries: slice
    """Where their pivots' columns are stored."""
    sources: list[int]
    """The levels of their children, whose Schur complements are joined into one vector."""
    children: list[tuple[np.ndarray, np.ndarray]]
    """For their first children and their second, and for each row of each front: where the child's
    row starts in that vector, and which row it is, or -1."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, of pivots in each, and of rows in each."""
        count, border = self.border.shape
        pivots = (self.pivots.stop - self.pivots.start) // count
        return count, pivots, pivots + border


class Levels:
    """`places` gives those of the entries, in either triangle. Entries in one place are summed."""

    def __init__(self, fronts: list[Front], places: Callable[[], Places]) -> None:
        self._places, size = places, sum(front.pivots.size for front in fronts)
        self.slots = np.empty(size, np.int32)
        """Of each unknown."""
        groups, starts = list(_groups(fronts)), [0]
        for group in groups:
            width = max(1, *(fronts[k].pivots.size for k in group))
            for i, k in enumerate(group):
                self.slots[fronts[k].pivots] = (
                    starts[-1] + i * width + np.arange(fronts[k].pivots.size)
                )
            starts.append(starts[-1] + len(group) * width)
        self.unknowns = np.full(starts[-1] + 1, size, np.int32)
        """In each slot. Padding has one past the last."""
        self.unknowns[self.slots] = np.arange(size)
        self.padding, self.stored = starts[-1] - size, 0

        self.all: list[Level] = []
        where = {k: (level, i) for level, group in enumerate(groups) for i, k in enumerate(group)}
        for group, start, stop in zip(groups, starts, starts[1:], strict=False):
            children = [
                [where[c] for c in fronts[k].children if fronts[c].border.size] for k in group
            ]
            self._add(slice(start, stop), [fronts[k] for k in group], children)

    def _add(
        self, pivots: slice, fronts: list[Front], children: list[list[tuple[int, int]]]
    ) -> None:
        """A child is given by its level, and its place in that."""
        last, count = self.unknowns.size - 1, len(fronts)
        border = np.full((count, max(front.border.size for front in fronts)), last, np.int32)
        for own, front in zip(border, fronts, strict=True):
            own[: front.border.size] = np.sort(self.slots[front.border])
        rows = np.hstack([np.arange(pivots.start, pivots.stop).reshape(count, -1), border])

        sources = sorted({level for own in children for level, _ in own})
        sizes = [self.all[k].border.size * self.all[k].border.shape[1] for k in sources]
        offsets = dict(zip(sources, np.cumsum([0, *sizes]), strict=False))
        tables = np.full((max(map(len, children)), 2, *rows.shape), -1, np.int32)
        for i, own in enumerate(children):
            for (starts, columns), (level, k) in zip(tables, own, strict=False):
                theirs = self.all[level].border[k]
                real = np.flatnonzero(theirs < last)
                places = np.searchsorted(rows[i], theirs[real])
                starts[i, places] = offsets[level] + (k * theirs.size + real) * theirs.size
                columns[i, places] = real

        entries = slice(self.stored, self.stored + (pivots.stop - pivots.start) * rows.shape[1])
        self.all.append(Level(pivots, border, entries, sources, [(a, b) for a, b in tables]))
        self.stored = entries.stop

    @property
    def front_entries(self) -> int:
        return sum(count * size**2 for count, _, size in (level.shape for level in self.all))

    @cached_property
    def destinations(self) -> np.ndarray:
        """Where each entry is stored, and then the diagonal of each slot that is only padding."""
        padding = np.flatnonzero(self.unknowns[:-1] == self.slots.size)
        ends = np.hstack([self.slots[np.array(self._places())], (padding, padding)])
        columns, rows = ends.min(axis=0), ends.max(axis=0)
        found = np.empty(columns.size, np.int32)
        for level in self.all:
            count, p, size = level.shape
            own = np.flatnonzero((columns >= level.pivots.start) & (columns < level.pivots.stop))
            front, column = np.divmod(columns[own] - level.pivots.start, p)
            slots = np.hstack(
                [np.arange(count * p).reshape(count, p) + level.pivots.start, level.border]
            )
            keys = np.arange(count)[:, None] * self.unknowns.size + slots
            row = np.searchsorted(keys.ravel(), front * self.unknowns.size + rows[own])
            found[own] = level.entries.start + row * p + column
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
