"""Nested dissection of a symmetric pattern, into a tree of dense fronts of height about log n.

The elimination tree of a minimum-degree order keeps coupled unknowns together, but it may be one
long chain. So it is laid out in a line, which is cut near its middle. The later unknowns that touch
the first half separate the halves, and are eliminated after both. Each half is cut in the same way.
"""

from typing import NamedTuple

import numpy as np

from .._compiler.sparsity.colouring import Places

LEAF = 12  # unknowns. A smaller front saves less arithmetic than one more level costs


class Front(NamedTuple):
    pivots: np.ndarray
    """The unknowns that are eliminated here."""
    border: np.ndarray
    """Those of its ancestors that they, or those of its descendants, are coupled with."""
    children: tuple[int, ...]
    height: int

    @property
    def size(self) -> int:
        return self.pivots.size + self.border.size


def dissect(pattern: Places, parents: np.ndarray) -> list[Front]:
    """The fronts, children first, from both triangles of a pattern and its elimination tree."""
    fronts: list[Front] = []
    places = _in_a_line(parents)
    unknowns = np.argsort(places)

    def add(part: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[int, ...]:
        """Add the fronts of `part`, given the entries in its rows. Its root, if it needs one."""
        here, there = np.searchsorted(part, rows), np.searchsorted(part, columns)
        is_inside = part.take(there, mode="clip") == columns
        halves = _halves(here[is_inside], there[is_inside], part.size)
        children = [add(part[own], rows[own[here]], columns[own[here]]) for own in halves]
        pivots = part[~np.any(halves, axis=0)] if halves else part
        below, border = sum(children, ()), np.unique(columns[~is_inside])
        if not pivots.size and not border.size:
            return ()
        height = max((fronts[k].height + 1 for k in below), default=0)
        fronts.append(Front(unknowns[pivots], unknowns[border], below, height))
        return (len(fronts) - 1,)

    add(np.arange(places.size), places[pattern.rows], places[pattern.columns])
    return fronts


def _in_a_line(parents: np.ndarray) -> np.ndarray:
    """Each unknown's place in the postorder that takes the largest subtree first.

    Then a cut anywhere passes few subtrees that are waiting for their parents.
    """
    above, sizes = parents.tolist(), [1] * (parents.size + 1)  # the last is the parent of the roots
    for child, parent in enumerate(above):
        sizes[parent] += sizes[child]
    used = [0] * len(sizes)  # where each one's next subtree starts, and in the end its own place
    for child in np.argsort(sizes[:-1], kind="stable")[::-1].tolist():
        used[child] = used[above[child]]
        used[above[child]] += sizes[child]
    return np.array(used[:-1])


def _halves(rows: np.ndarray, columns: np.ndarray, size: int) -> list[np.ndarray]:
    """Two masks with no entry between them, or none if the unknowns should stay one front."""
    if size <= LEAF:
        return []
    places, first_neighbour = np.arange(size), np.arange(size)
    np.minimum.at(first_neighbour, rows, columns)
    # Of the unknowns with a neighbour up to each place, those that come after it.
    separators = np.cumsum(np.bincount(first_neighbour, minlength=size) - 1)
    cuts = places[size // 3 : -size // 3]
    cut = cuts[np.argmin(separators[cuts] + np.abs(cuts + separators[cuts] / 2 - size / 2) / size)]
    second = first_neighbour > cut
    return [places <= cut, second] if second.any() else []
