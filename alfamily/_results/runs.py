"""What a multistart or a search returns."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._problem.layout import flatten_rows, is_traced, namespace
from .._problem.options import require_positive
from .._solve.status import Status
from . import messages
from .search import Search
from .solution import Solution

_SHOWN_MINIMA = 5
ROUNDING = 16  # units in the last place, by which two solves may miss one minimum


class Minimum(NamedTuple):
    """One local minimum of a multistart."""

    solution: Solution
    """The best of the solves that reached it."""
    indices: np.ndarray
    """The starts that reached it."""

    @property
    def x(self) -> Any:
        return self.solution.x

    @property
    def fun(self) -> jax.Array:
        return self.solution.fun

    @property
    def count(self) -> int:  # pyright: ignore[reportIncompatibleMethodOverride]
        """How many starts reached it."""
        return len(self.indices)

    def __repr__(self) -> str:
        x = messages.abridged(self.x)
        return f"Minimum(fun={float(self.fun):.10g}, count={self.count}, x={x})"


class MultistartResult(eqx.Module):
    """The solves of a multistart. It is a pytree."""

    solutions: Solution
    """One `Solution` whose arrays have a leading axis, in the order of the starts."""
    starts: Any
    """The starts, flattened, one a row."""
    search: Search | None = None
    """The record of `basin_hopping`, which keeps only its best distinct minima as `solutions`."""

    @property
    def best(self) -> Solution:
        """The solution with the lowest f among the successes; the least infeasible if none."""
        found = self.solutions
        index = best_of(*standing(found))
        if index.ndim:  # multistarts under vmap
            return eqx.filter_vmap(lambda solutions, index: solutions[index])(
                found, jnp.asarray(index)
            )
        return found[index]

    @property
    def message(self) -> str:
        """How many solves ended in each way, and whether none found a feasible point."""
        found, text = self.solutions, self.solutions.message
        if self.search is not None:
            text = messages.for_counts(np.reshape(self.search.endings, (-1, len(Status))).sum(0))
        least = np.fmin.reduce(np.asarray(found.residuals.feasibility), axis=None)
        if np.any(found.success) or least <= np.max(found.tol):
            return text
        return f"{text}. No feasible point was found: the least violation is {least:.3g}."

    def distinct(self, *, by: str = "x", tol: float | None = None) -> list["Minimum"]:
        """The different local minima among the successes, best first. Call it outside `jit`.

        Args:
            by: `"x"` tells minima apart by their points. `"fun"` does so by their values, which
                merges the copies that a symmetry makes.
            tol: The relative difference up to which two count as the same. The default follows
                the solves' tolerance: 1e-3 for points and 1e-6 for values at 1e-8. Where
                the starts lie far from zero, points are compared with the width of their region.
        """
        return [Minimum(self.solutions[group[0]], group) for group in self._groups(by, tol)]

    def _groups(self, by: str, tol: float | None) -> list[np.ndarray]:
        found = self.solutions
        if by not in ("x", "fun"):
            raise ValueError(f'by must be "x" or "fun", but is {by!r}.')
        if is_traced(found):
            raise TypeError("distinct() needs values, so call it outside jit and vmap.")
        usual = math.sqrt(np.asarray(found.tol)[0]) * (10 if by == "x" else 0.01)
        tol = min(usual, 0.02) if tol is None else tol
        require_positive("tol", tol)
        fun, order = np.asarray(found.fun), np.flatnonzero(found.success)
        order = order[np.argsort(fun[order], kind="stable")]
        if not order.size:
            return []
        if by == "fun":
            points, sizes = fun[order, None], np.abs(fun[order]).max(keepdims=True)
            return [order[own] for own in _cluster(points, np.minimum(sizes, 1), tol)]
        points, starts = flatten_rows(found.x, len(fun), fun.dtype)[order], np.asarray(self.starts)
        sizes = np.maximum(np.nanmedian(np.abs(starts), axis=0), np.abs(points).max(axis=0))
        # Far from zero, the region that was searched sets the scale, as far as rounding allows.
        region = np.vstack([starts[order], points])
        low, high = region.min(axis=0), region.max(axis=0)
        origin = np.clip(0, low, high)
        width = np.maximum(high - low, np.abs(origin) * ROUNDING * np.finfo(fun.dtype).eps / tol)
        sizes = np.maximum(np.minimum(sizes, 1), np.minimum(width, np.abs(origin)))
        return [order[own] for own in _cluster(points - origin, sizes, tol)]

    def __repr__(self) -> str:
        status = self.solutions.status
        if not isinstance(status, jax.Array | np.ndarray) or is_traced(status) or status.ndim != 1:
            return "MultistartResult(traced or batched)"
        groups, fun = self._groups("fun", None), np.asarray(self.solutions.fun)
        lines = [f"MultistartResult: {self.message}"]
        counted = "from {} start(s)" if self.search is None else "at {} point(s)"
        lines += [
            f"  fun {fun[group[0]]:<16.10g} {counted.format(len(group))}"
            for group in groups[:_SHOWN_MINIMA]
        ]
        if len(groups) > _SHOWN_MINIMA:
            lines.append(f"  and {len(groups) - _SHOWN_MINIMA} higher values")
        return "\n".join([*lines, f"  best x {messages.abridged(self.best.x)}"])


def standing(found: Solution) -> tuple[Any, Any]:
    """What solutions are ranked by: a violation that is zero only for a success, and then f."""
    xp = namespace(found)
    success, fun, violation, tol = (
        xp.asarray(jax.lax.stop_gradient(a) if xp is jnp else a)
        for a in (found.success, found.fun, found.residuals.feasibility, found.tol)
    )
    is_finite = xp.isfinite(fun) & xp.isfinite(violation)
    violation = xp.where(is_finite, xp.maximum(violation, tol), xp.inf)
    return xp.where(success, 0, violation), xp.where(is_finite, fun, xp.inf)


def best_of(violation: Any, fun: Any) -> Any:
    """The index, along the last axis, that `best_first` would give first."""
    xp = namespace((violation, fun))
    is_least = violation == violation.min(axis=-1, keepdims=True)
    return xp.argmin(xp.where(is_least, fun, xp.inf), axis=-1)


def best_first(found: Solution) -> Any:
    """The order of a batch's solutions."""
    return namespace(found).lexsort(standing(found)[::-1])


def _cluster(points: np.ndarray, least_size: np.ndarray, tol: float) -> list[np.ndarray]:
    """Each row not yet taken, with the later rows near it.

    The rows are sorted by a sum of their entries, so that each is compared with few others.
    """
    least_size = np.where(least_size > 0, least_size, 1)
    warped = np.arcsinh(points / least_size)  # absolute differences near zero, relative ones beyond
    weights = np.random.default_rng(0).dirichlet(np.ones(points.shape[1]))
    keys = warped @ weights
    by_key = np.argsort(keys)
    sorted_keys, is_free, groups = keys[by_key], np.ones(len(points), bool), []
    for row in range(len(points)):
        if is_free[row]:
            low, high = np.searchsorted(sorted_keys, [keys[row] - 2 * tol, keys[row] + 2 * tol])
            near = np.union1d(by_key[low:high], row)
            near = near[is_free[near] & (np.abs(warped[near] - warped[row]).max(axis=1) <= tol)]
            is_free[near] = False
            groups.append(near)
    return groups
