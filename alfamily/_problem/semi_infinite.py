"""A constraint that holds for every t in a box."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .layout import namespace
from .options import require_count

_DEFAULT_RESOLUTION = {1: 8193, 2: 257, 3: 41}


class SemiInfinite(eqx.Module):
    """The constraint `g(x, t, *args) <= 0` for every `t` with `lower <= t <= upper`.

    Args:
        g: Returns a scalar, or an array whose every entry is such a constraint.
        lower: The lower corner of the box: a scalar, or one to three numbers. `t` has its shape.
        upper: The upper corner.
        resolution: The points on each axis of the grid from which the worst `t` is sought. The
            default is 8193 in one dimension, 257 in two and 41 in three.
    """

    g: Callable[..., Any]
    lower: Any
    upper: Any
    resolution: int = eqx.field(static=True)

    def __init__(
        self, g: Callable[..., Any], lower: Any, upper: Any, *, resolution: int | None = None
    ) -> None:
        if not callable(g):
            raise TypeError(f"SemiInfinite needs a function g(x, t, *args), but got {g!r:.100}.")
        xp = namespace((lower, upper))
        lower, upper = xp.array(lower, float), xp.array(upper, float)
        if upper.shape not in (lower.shape, ()) or not 1 <= lower.size <= 3:
            raise ValueError(
                "The box for t must have one to three dimensions, and corners of one shape, but "
                f"lower has shape {lower.shape} and upper has shape {upper.shape}."
            )
        if xp is np and not np.all((lower <= upper) & np.isfinite(lower) & np.isfinite(upper)):
            raise ValueError(
                f"The box for t is empty or infinite: lower is {lower} and upper is {upper}. "
                "Give finite corners with lower <= upper."
            )
        if resolution is not None:
            require_count("resolution", resolution, least=3)
        self.g, self.lower, self.upper = g, lower, upper
        self.resolution = resolution or _DEFAULT_RESOLUTION[lower.size]

    def at(self, unit: Any) -> Any:
        """The t for a point of the unit cube, which is on the last axis."""
        return in_box(self.lower, self.upper, unit)

    def unit(self, t: Any) -> Any:
        """The points of the unit cube, one a row, for values of t."""
        t = t.reshape(-1, self.lower.size)
        lower, width = self.lower.reshape(1, -1), (self.upper - self.lower).reshape(1, -1)
        xp = namespace((t, lower, width))
        return xp.clip((t - lower) / xp.where(width > 0, width, 1), 0, 1)


def in_box(lower: Any, upper: Any, unit: Any) -> Any:
    unit = unit.reshape(unit.shape[:-1] + lower.shape)
    lower, upper = (
        jnp.broadcast_to(jnp.asarray(c, unit.dtype), unit.shape) for c in (lower, upper)
    )
    return jnp.where(unit == 1, upper, lower + unit * (upper - lower))  # never past the corner


def as_constraints(given: Any) -> tuple[SemiInfinite, ...]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(item, SemiInfinite) for item in listed):
        raise TypeError(
            "semi_infinite must be al.SemiInfinite(g, lower, upper) or a list of them, "
            f"but is {given!r:.100}."
        )
    return tuple(listed)
