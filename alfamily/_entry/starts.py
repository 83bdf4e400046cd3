"""The starts of a batch: those that the user gave, or space-filling ones inside the bounds."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._problem.bounds import flat_limits, sides
from .._problem.layout import Layout, as_variables, batch_namespace, flatten_rows, is_traced
from .._problem.options import require_count

MOST_SOBOL_DIMENSIONS = 21201  # SciPy's limit


class Starts(NamedTuple):
    layout: Layout
    constants: list
    """The leaves of x that are not variables."""
    limits: Any
    rows: Any


def is_count(starts: Any) -> bool:
    return isinstance(starts, int | np.integer)


def read_starts(starts: Any, bounds: Any, key: Any) -> Starts:
    """`starts` has them on a leading axis, or is how many to draw."""
    if is_count(starts):
        require_count("The number of starts", starts)
        none = no_starts(bounds)
        return none._replace(rows=draw(int(starts), none.limits, key))
    layout, variables, constants, dtype = as_variables(starts, "starts", batched=True)
    limits = flat_limits(*sides(bounds), layout, dtype)
    return Starts(layout, constants, limits, as_rows(variables, dtype, "starts"))


def no_starts(bounds: Any) -> Starts:
    """With the shape of x that the bounds give."""
    lower, upper = sides(bounds)
    layout, _, constants, dtype = as_variables(example_from_bounds(lower, upper), "bounds")
    limits = flat_limits(lower, upper, layout, dtype)
    return Starts(layout, constants, limits, np.zeros((0, layout.size), dtype))


def as_rows(variables: list, dtype: Any, name: str) -> Any:
    """The flat x of each entry of a batch. What is on an accelerator stays there."""
    sizes = {a.shape[:1] for a in variables}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"Every array in {name} needs the same leading axis, with an entry for each solve, but "
            f"the shapes are {[a.shape for a in variables]}. For one start, use al.minimize."
        )
    return flatten_rows(variables, len(variables[0]), dtype, batch_namespace(variables))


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
