"""Keep the record of a search, in arrays of a fixed size."""

from typing import Any

import numpy as np

from .._results.search import Search
from .._results.solution import Solution
from .._solve.status import Status
from .ends import is_same_value
from .rows import arrays

PLACES = 256  # for the latest improvements; a search makes a few dozen


def opened(earlier: Search | None, dtype: Any) -> Search:
    xp = arrays()
    earlier = earlier or Search(xp.zeros(len(Status), xp.int32), xp.zeros(0), xp.zeros(0))

    def padded(values: Any, blank: float, dtype: Any) -> Any:
        return xp.append(xp.full(PLACES, blank, dtype), xp.asarray(values, dtype))[-PLACES:]

    at, to = padded(earlier.improved_at, 0, xp.int32), padded(earlier.improved_to, xp.inf, dtype)
    return Search(xp.asarray(earlier.endings), at, to)


def extended(record: Search, statuses: Any, best: Solution) -> Search:
    """After a round whose solves ended with these `statuses`."""
    xp, fun, tol, values = arrays(), best.fun, best.tol, record.improved_to
    counts = xp.sum(statuses[None] == np.arange(len(Status))[:, None], axis=1, dtype=xp.int32)
    endings = record.endings + counts
    # An earlier search's values do not stand if solving its minima again gives higher ones.
    stands = best.success & ((fun <= values) | is_same_value(fun, values, tol))
    at, to = record.improved_at, xp.where(stands, values, xp.inf)
    is_lower = best.success & (fun < to.min()) & ~is_same_value(fun, to.min(), tol)
    at = xp.where(is_lower, xp.append(at[1:], xp.sum(endings, dtype=xp.int32)), at)
    return Search(endings, at, xp.where(is_lower, xp.append(to[1:], fun), to))


def trimmed(record: Search) -> Search:
    is_used = np.isfinite(record.improved_to)
    return Search(record.endings, record.improved_at[is_used], record.improved_to[is_used])
