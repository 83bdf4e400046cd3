"""Space-filling starts inside the bounds."""

import warnings
from typing import Any

import jax
import numpy as np

from .._problem.layout import is_traced

MOST_SOBOL_DIMENSIONS = 21201  # SciPy's limit


def example_from_bounds(lower: Any, upper: Any) -> Any:
    """A pytree shaped like x, taken from whichever bound says more about that shape."""
    if lower is None or upper is None:
        _refuse()
    if jax.tree.structure(lower) != jax.tree.structure(upper):
        return max(lower, upper, key=lambda side: jax.tree.structure(side).num_nodes)
    return jax.tree.map(
        lambda low, high: low if np.size(low) >= np.size(high) else high, lower, upper
    )


def draw(count: int, limits: Any, key: Any) -> Any:
    """Scrambled Sobol points, shifted by the key, as rows."""
    from scipy.stats import qmc  # only here, since importing it takes a while

    n = limits.shape[1]
    if not is_traced((limits, key)) and not np.isfinite(limits).all():
        _refuse()
    engine = qmc.Sobol if n <= MOST_SOBOL_DIMENSIONS else qmc.LatinHypercube
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # best at powers of 2, not only
        points = engine(n, rng=np.random.default_rng(0)).random(count).astype(limits.dtype)
    if key is not None:
        shift = jax.random.uniform(key, (1, n), limits.dtype)
        points = (points + (shift if is_traced(shift) else np.asarray(shift))) % 1
    return limits[:1] + points * (limits[1:] - limits[:1])


def _refuse() -> None:
    raise ValueError(
        "To draw starts, every variable needs a finite lower and upper bound, and the bounds give "
        "the shape of x. Otherwise give the starts themselves, on a leading axis."
    )
