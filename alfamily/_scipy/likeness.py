"""Whether a stand-in for a user's function, traced or called in float64, gives what that does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The user's function may work in float32. How far that leaves it open shows in its values at points
# that float32 can hardly tell apart.
NEAR, NEIGHBOURS, MARGIN = 1e-6, 6, 10


class Likeness(NamedTuple):
    real: Callable[[np.ndarray], np.ndarray]
    """The function as SciPy would call it."""
    stand_in: Callable[[np.ndarray], np.ndarray]

    def holds_at(self, x: np.ndarray, limits: tuple) -> bool:
        """No two calls in a row are at x: with `jac=True`, SciPy would repeat the first's value."""
        moves = np.random.default_rng(0).uniform(-NEAR, NEAR, (NEIGHBOURS, x.size))
        points = np.clip(x + moves * np.maximum(np.abs(x), 1), *limits)
        nearby = [self.real(points[0])]
        try:
            found = np.asarray(self.stand_in(x))
        except Exception:  # the function itself ran, so the fault is the stand-in's
            return False
        nearby.append(self.real(points[1]))
        expected = self.real(x)
        if found.shape != expected.shape or np.any(np.isnan(found) != np.isnan(expected)):
            return False
        if np.array_equal(found, expected):
            return True
        with np.errstate(invalid="ignore"):  # where float32 overflows, it shows nothing
            spread = np.ptp([expected, *nearby, *map(self.real, points[2:])], axis=0)
            return not np.any(abs(found - expected) > MARGIN * (spread + NEAR * abs(expected)))
