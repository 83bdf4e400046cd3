"""Derivatives of a NumPy function by differences of second order, from within the bounds."""

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

# A little above the cube root of the rounding error, so the same points serve for the Hessian.
STEP = 2e-5
TOO_CURVED = 1e-5  # a second difference, beside the values, that shows a step to be too long
SMALLEST_UNIT = 1e-12  # of a variable, so that a step never vanishes
MOST_SHORTENINGS = 3  # each costs a new stencil
KEPT_STENCILS = 24  # a solve that recovers comes back to where it has been


class Differences:
    """Within a step of a recent stencil, its quadratic is as good as a new one, and is free."""

    def __init__(self, function: Callable, remembering: Callable, limits: tuple) -> None:
        """`remembering` is the same function, for the points that it has been called at."""
        self._function, self._remembering, self._limits = function, remembering, limits
        self._units = np.ones(limits[0].size)
        self._first_size: np.ndarray | None = None
        self._stencils: deque[_Stencil] = deque(maxlen=KEPT_STENCILS)

    def first(self, x: np.ndarray) -> np.ndarray:
        """The derivatives along each axis, on a last axis."""
        stencil = self._near(x)
        move = x - stencil.x
        return stencil.slopes + stencil.curvatures @ move if move.any() else stencil.slopes

    def second(self, x: np.ndarray) -> np.ndarray:
        return self._near(x).curvatures

    def _near(self, x: np.ndarray) -> "_Stencil":
        for stencil in self._stencils:
            if np.all(abs(x - stencil.x) <= abs(stencil.near)):
                return stencil
        self._stencils.appendleft(self._fitted(x))
        return self._stencils[0]

    def _fitted(self, x: np.ndarray) -> "_Stencil":
        """A variable's unit is 1 until the function is seen to bend within a step."""
        at_x = self._remembering(x)
        first: np.ndarray = np.abs(at_x) if self._first_size is None else self._first_size
        self._first_size = first
        size, shortenings = np.maximum(abs(at_x), first)[..., None], 0
        while True:
            steps = STEP * np.maximum(abs(x), self._units)
            stencil = _Stencil(self._function, x, at_x, steps, self._limits)
            change = np.nan_to_num(abs(stencil.axis_bends) * stencil.near**2, posinf=0)
            curved = _ratio(change, np.broadcast_to(size, change.shape)) * (size > 0)
            curved = curved.reshape(-1, x.size).max(0, initial=0)
            shortens = (curved > TOO_CURVED) & (self._units > np.maximum(abs(x), SMALLEST_UNIT))
            if not shortens.any() or (shortenings := shortenings + 1) > MOST_SHORTENINGS:
                return stencil
            unit = abs(stencil.near[shortens]) / np.sqrt(curved[shortens])
            self._units[shortens] = np.maximum(unit, SMALLEST_UNIT)


class _Stencil:
    """Two more points on each axis through x: one on each side, or both on the side with room."""

    def __init__(
        self, function: Callable, x: np.ndarray, at_x: np.ndarray, steps: np.ndarray, limits: tuple
    ) -> None:
        self._function, self.x, self._at_x, self._limits = function, x, at_x, limits
        behind, ahead = x - limits[0], limits[1] - x
        steps = np.minimum(steps, np.maximum(behind, ahead) / 2)
        self.near = near = np.where(ahead >= behind, steps, -steps)
        far = np.where(np.minimum(behind, ahead) >= steps, -near, 2 * near)
        self._axes = np.flatnonzero(steps > 0)
        self._to_near, to_far = np.zeros((2, *at_x.shape, x.size))
        for j in self._axes:
            self._to_near[..., j], to_far[..., j] = self._change(near, [j]), self._change(far, [j])
        span = near * far * (far - near)
        self.slopes = _ratio(self._to_near * far**2 - to_far * near**2, span)
        self.axis_bends = _ratio(2 * (to_far * near - self._to_near * far), span)

    @cached_property
    def curvatures(self) -> np.ndarray:
        """The second derivatives, on two last axes. Each pair of axes takes one more point."""
        found = self.axis_bends[..., None] * np.eye(self.x.size)
        near = self.near
        alone = self._to_near
        for i in self._axes:
            for j in self._axes[self._axes > i]:
                mixed = self._change(near, [i, j]) - alone[..., i] - alone[..., j]
                found[..., i, j] = found[..., j, i] = mixed / (near[i] * near[j])
        return found

    def _change(self, offsets: np.ndarray, axes: list) -> np.ndarray:
        moved = self.x.copy()
        moved[axes] += offsets[axes]
        return self._function(np.clip(moved, *self._limits)) - self._at_x


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A variable that its bounds fix has no derivative, and needs none."""
    return top / np.where(bottom == 0, 1, bottom)
