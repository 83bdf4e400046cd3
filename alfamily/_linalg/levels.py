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
ABSENT = -(2**30)  # so that a sum with it is negative, and has 32 bits


class Level(NamedTuple):
    """Fronts that do not depend on each other."""

    rows: np.ndarray
    """For each front, the slots of its pivots and then of its border, in increasing order."""
    pivots: slice
    """The slots of all their pivots."""
    entries: slice
    """Where their pivots' columns are stored."""
    complements: int
    """Where their Schur complements start, in the vector of all that is passed up."""
    children: np.ndarray
    """Two tables like `rows` for their first children, and two for their second: where the child's
    row starts in that vector, and which of its rows it is. A row that it lacks is `ABSENT`."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, of pivots in each, and of rows in each."""
        count, size = self.rows.shape
        return count, (self.pivots.stop - self.pivots.start) // count, size

    @property
    def border(self) -> np.ndarray:
        return self.rows[:, self.shape[1] :]


class _Complement(NamedTuple):
    start: int
    rows: np.ndarray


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

        slot, self.stored, self.passed_up = 0, 0, 1  # the first number that is passed up is a zero
        complements: dict[int, _Complement] = {}
        for group, own in zip(groups, pivots, strict=True):
            border = _padded(
                [np.sort(self.slots[fronts[k].border]) for k in group], self._last_slot
            )
            rows = np.hstack([slot + np.arange(own.size).reshape(own.shape), border])
            slots = slice(slot, slot + own.size)
            entries = slice(self.stored, self.stored + own.size * rows.shape[1])
            children = [[complements[child] for child in fronts[k].children] for k in group]
            self.all.append(
                Level(rows, slots, entries, self.passed_up, self._links(rows, children))
            )
            slot, self.stored = slots.stop, entries.stop
            for k, its_rows in zip(group, border, strict=True):
                complements[k] = _Complement(self.passed_up, its_rows)
                self.passed_up += its_rows.size**2

    def _links(self, rows: np.ndarray, children: list[list[_Complement]]) -> np.ndarray:
        tables = np.full((max(map(len, children)), 2, *rows.shape), ABSENT, np.int32)
        for front, own in enumerate(children):
            for (starts, columns), child in zip(tables, own, strict=False):
                real = np.flatnonzero(child.rows < self._last_slot)
                places = np.searchsorted(rows[front], child.rows[real])
                starts[front, places] = child.start + real * child.rows.size
                columns[front, places] = real
        return tables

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
