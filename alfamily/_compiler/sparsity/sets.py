"""Sets of a linear map's inputs, known by number, so that an array of sets is one of integers."""

import math
from collections.abc import Sequence

import numpy as np

ZERO = 0  # the entry is certain to be zero
FIXED = 1  # it may be anything, but depends on no input
ID = np.int32
# The members that one union may go through, beside those of a set or two for each of its terms.
LEAST_WORK, WORK_PER_TERM, MOST_WORK = 2_000_000, 16, 60_000_000
MOST_MEMBERS = 200_000_000  # of all the sets


class TooDense(Exception):
    """The pattern has more entries than were allowed for."""


class Sets:
    """Set 2 + j holds input j alone. `most` is about how many entries the pattern may have."""

    def __init__(self, width: int, most: float) -> None:
        self.width, self._work = width, max(LEAST_WORK, 4 * most)
        self._count = width + 2
        self._starts = np.r_[0, 0, np.arange(width + 1)]
        self._members = np.arange(width, dtype=ID)

    @property
    def inputs(self) -> np.ndarray:
        return np.arange(2, self.width + 2, dtype=ID)

    def sizes(self, ids: np.ndarray) -> np.ndarray:
        return self._starts[ids + 1] - self._starts[ids]

    def entries(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each member of each set in a vector, the set's place and the member."""
        sizes = self.sizes(ids)
        if sizes.sum() > min(self._work + WORK_PER_TERM * ids.size, MOST_WORK):
            raise TooDense
        shifts = np.repeat(self._starts[ids] - np.cumsum(sizes) + sizes, sizes)
        return np.repeat(np.arange(ids.size), sizes), self._members[shifts + np.arange(shifts.size)]

    def union(self, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        for other in others:
            low, first = np.minimum(first, other), np.array(np.maximum(first, other), order="C")
            if (differs := np.flatnonzero((low > FIXED) & (low != first))).size:
                flat, owners = first.reshape(-1), np.tile(np.arange(differs.size), 2)
                terms = np.concatenate([low.ravel()[differs], flat[differs]])
                flat[differs] = self.collected(owners, terms, differs.size)
        return first

    def mixed(self, ids: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along some axes, which are kept with size 1."""
        shape = [1 if axis in axes else size for axis, size in enumerate(ids.shape)]
        owners = np.broadcast_to(np.arange(count := math.prod(shape)).reshape(shape), ids.shape)
        largest = np.array(ids.max(tuple(axes), keepdims=True, initial=ZERO), order="C")
        if (varies := ids > FIXED).any():
            united = self.collected(owners[varies], ids[varies], count)
            return np.maximum(largest, united.reshape(shape))
        return largest

    def collected(self, owners: np.ndarray, ids: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` owners, the union of the sets that name it."""
        found = np.zeros(count, ID)
        np.maximum.at(found, owners, ids)
        has_more = np.zeros(count, bool)
        has_more[owners[(ids > FIXED) & (ids != found[owners])]] = True
        kept = has_more[owners]
        owners, ids = distinct_pairs(owners[kept], ids[kept], self._count)
        places, members = self.entries(ids)
        owners, members = distinct_pairs(owners[places], members, self.width)
        sizes = np.bincount(owners, minlength=count)
        has_more &= sizes > self.sizes(found)
        found[has_more] = self._added(sizes[has_more], members[has_more[owners]])
        return found

    def _added(self, sizes: np.ndarray, members: np.ndarray) -> np.ndarray:
        first, end = self._count, self._starts[self._count]
        if end + members.size > MOST_MEMBERS:
            raise TooDense
        self._starts = _written(self._starts, first + 1, end + np.cumsum(sizes))
        self._members = _written(self._members, end, members)
        self._count += sizes.size
        return np.arange(first, self._count)


def distinct_pairs(a: np.ndarray, b: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """In order, and each once. `b` is below the limit."""
    keys = np.sort(a.astype(np.int64) * limit + b)
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], limit)


def _written(store: np.ndarray, start: int, part: np.ndarray) -> np.ndarray:
    if (end := start + part.size) > store.size:
        store, old = np.empty(2 * end, store.dtype), store
        store[:start] = old[:start]
    store[start:end] = part
    return store
