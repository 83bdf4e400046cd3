"""Plan the few products with a sparse matrix from which each of its entries can be read.

Columns that share no row get one colour, and one forward product serves them all. A long row
would need a colour for each entry. In the Jacobian it is taken in reverse mode instead, where rows
are coloured. In the Hessian its column gets a colour of its own, and gives the row by symmetry.
"""

from typing import NamedTuple

import numpy as np

SECOND_MODE = 12  # products that cost as much as compiling another mode of autodiff


class Places(NamedTuple):
    """Of a sparse matrix's entries."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def transposed(self) -> "Places":
        return Places(self.columns, self.rows)

    def where(self, kept: np.ndarray) -> "Places":
        return Places(self.rows[kept], self.columns[kept])


class Colouring(NamedTuple):
    """A forward product gives the Hessian's rows, then the Jacobian's. -1 is no colour."""

    of_columns: np.ndarray
    of_rows: np.ndarray
    hessian: np.ndarray
    """Where each entry is, in all the forward products followed by all the reverse ones."""
    jacobian: np.ndarray


def colour(hessian: Places, jacobian: Places, n: int, m: int, has_forward: bool) -> Colouring:
    """The Hessian's places are symmetric."""
    is_hub = _hubs(hessian, n)
    is_long = _long_rows(jacobian, m) if has_forward else np.ones(m, bool)
    in_hub, in_long = is_hub[hessian.rows], is_long[jacobian.rows]

    short = jacobian.where(~in_long)
    forward = Places(*np.hstack([hessian.where(~in_hub), (n + short.rows, short.columns)]))
    of_columns = _greedy(forward.where(~is_hub[forward.columns]), n + m, n)
    of_columns[is_hub] = of_columns.max() + 1 + np.arange(is_hub.sum())
    of_rows = _greedy(jacobian.where(in_long).transposed, n, m)

    rows, columns = np.where(in_hub, hessian.transposed, hessian)
    in_forward = of_columns[jacobian.columns] * (n + m) + n + jacobian.rows
    in_reverse = (of_columns.max() + 1) * (n + m) + of_rows[jacobian.rows] * n + jacobian.columns
    return Colouring(
        of_columns,
        of_rows,
        of_columns[columns] * (n + m) + rows,
        np.where(in_long, in_reverse, in_forward),
    )


def _hubs(hessian: Places, n: int) -> np.ndarray:
    """The longest rows, as many as make the least number of colours likely."""
    lengths = np.bincount(hessian.rows, minlength=n)
    descending = np.r_[np.sort(lengths)[::-1], 0]
    return lengths > descending[np.argmin(descending + np.arange(n + 1))]


def _long_rows(jacobian: Places, m: int) -> np.ndarray:
    lengths = np.bincount(jacobian.rows, minlength=m)

    def least_products(is_long: np.ndarray) -> int:
        in_reverse = np.bincount(jacobian.columns[is_long[jacobian.rows]]).max(initial=0)
        return lengths[~is_long].max(initial=0) + in_reverse + SECOND_MODE * is_long.any()

    powers = range(int(lengths.max(initial=0)).bit_length() + 1)
    return min((lengths >= 2**power for power in reversed(powers)), key=least_products)


def _greedy(places: Places, height: int, width: int) -> np.ndarray:
    """Each column that has entries takes the first colour that none of its rows has met."""
    rows = places.rows[np.argsort(places.columns, kind="stable")].tolist()
    counts = np.bincount(places.columns, minlength=width)
    met, colours, start = [0] * height, [], 0  # a bit for each colour
    for end in np.cumsum(counts).tolist():
        own, taken, start = rows[start:end], 0, end
        for row in own:
            taken |= met[row]
        bit = ~taken & (taken + 1)
        for row in own:
            met[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.where(counts > 0, np.array(colours, int), -1)
