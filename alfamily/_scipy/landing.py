"""A last step, onto the active constraints and bounds.

The solver ends within `tol` of them. SLSQP ends on them, whatever its tolerance, and programs rely
on that. So Newton's method is run on the conditions of the active set, and kept if it did better.
"""

from typing import NamedTuple

import numpy as np

from .constraints import Limited
from .functions import Function

LARGEST = 500  # variables and constraints, for a dense solve
MOST_STEPS = 3  # Newton's method starts within `tol`, so more gain nothing
ENOUGH = 1e-9  # an error, beside the gradient, that differences could not lower
ON_THE_BOUND = 1e-6  # of the distance from it before the step


class End(NamedTuple):
    x: np.ndarray
    v: list[np.ndarray]
    """The multipliers of each constraint, then of the bounds, as in `f + v·function`."""
    fun: float
    violation: float
    stationarity: float


class _Model:
    """The conditions at one point, where the bounds are the last n rows."""

    def __init__(self, f: Function, limited: list[Limited], limits: tuple, x: np.ndarray) -> None:
        self.x, self.fun = x, float(f.values(x)[0])
        self.gradient = np.asarray(f.jacobian(x))[0]
        self.rows = np.concatenate([*(c.function.values(x) for c in limited), x])
        self.jacobian = np.vstack([*(c.function.jacobian(x) for c in limited), np.eye(x.size)])
        self.low = np.concatenate([*(c.low for c in limited), limits[0]])
        self.high = np.concatenate([*(c.high for c in limited), limits[1]])

    def residuals(self, v: np.ndarray) -> tuple[float, float, float]:
        """The violation, stationarity and complementarity."""
        violation = np.max(np.maximum(self.low - self.rows, self.rows - self.high), initial=0)
        slack = np.where(v > 0, self.high - self.rows, np.where(v < 0, self.rows - self.low, 0))
        stationarity = np.abs(self.gradient + v @ self.jacobian).max()
        return violation, stationarity, np.abs(v * slack).max()

    def newton(self, v: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, limit = self.x.size, np.where(v > 0, self.high, self.low)
        is_equality = self.low == self.high
        active = is_equality | (np.abs(v) > np.abs(limit - self.rows))
        normals = self.jacobian[active]
        matrix = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
        residual = [self.gradient + v[active] @ normals, (self.rows - limit)[active]]
        step = np.linalg.lstsq(matrix, -np.concatenate(residual))[0]
        new_v = np.zeros_like(v)
        new_v[active] = v[active] + step[n:]
        x = self.x + step[:n]
        for bound in (self.low[-n:], self.high[-n:]):
            is_on = np.isfinite(bound) & (
                np.abs(x - bound) <= ON_THE_BOUND * np.abs(self.x - bound)
            )
            x = np.where(is_on, bound, x)
        return np.clip(x, self.low[-n:], self.high[-n:]), np.where(
            is_equality | (new_v * v > 0), new_v, 0
        )


def land(f: Function, limited: list[Limited], limits: tuple, end: End) -> End:
    """An end whose residuals are lower, or else the one given."""
    sizes = np.cumsum([c.function.size for c in limited], dtype=int)
    if len(v := np.concatenate(end.v)) > LARGEST:
        return end
    here = _Model(f, limited, limits, end.x)
    hessian = f.hessian(end.x, np.ones(1))
    hessian += sum(c.function.hessian(end.x, w) for c, w in zip(limited, end.v, strict=False))
    if not all(np.isfinite(a).all() for a in (hessian, here.jacobian, here.gradient)):
        return end
    enough = ENOUGH * max(1, np.abs(here.gradient).max())
    error = np.max(here.residuals(v))
    for _ in range(MOST_STEPS):
        x, v = here.newton(v, np.asarray(hessian))
        try:
            with np.errstate(all="ignore"):
                here = _Model(f, limited, limits, x)
                violation, stationarity, _ = residuals = here.residuals(v)
        except (ArithmeticError, ValueError):  # as math.log raises on a bound of zero
            break
        if not np.max(residuals) <= error or violation > max(end.violation, ENOUGH):
            break
        end = End(x, np.split(v, sizes), here.fun, violation, stationarity)
        error = np.max(residuals)
        if error <= enough:
            break
    return end
