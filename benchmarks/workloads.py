"""The multistart workloads. Each is written once, for JAX and for CasADi.

A model takes x and a namespace with `sum`, `sqrt` and `exp`, and returns f and lists of g and h.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .problem import Problem

POINTS = np.random.default_rng(1).normal(size=(2, 12))
_random = np.random.default_rng(2)
GAINS, OWN_RISKS = _random.uniform(0.02, 0.12, 10), _random.uniform(0.05, 0.3, 10)
EXPOSURES = _random.normal(0, 0.1, (2, 10))


class Workload(NamedTuple):
    model: Callable[[Any, Any], tuple[Any, list, list]]
    n: int
    bounds: tuple[float, float]
    box_of_starts: tuple[float, float]

    def starts(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(*self.box_of_starts, (count, self.n))

    def problem(self) -> Problem:
        def rows(which: int) -> Callable:
            return lambda x: jnp.hstack([jnp.zeros(0), *self.model(x, jnp)[which]])

        lower, upper = (np.full(self.n, float(side)) for side in self.bounds)
        return Problem(
            lambda x: self.model(x, jnp)[0], rows(1), rows(2), self.starts(1)[0], lower, upper
        )


def hs71(x: Any, xp: Any) -> tuple[Any, list, list]:
    a, b, c, d = (x[i] for i in range(4))
    return a * d * (a + b + c) + c, [25 - a * b * c * d], [a**2 + b**2 + c**2 + d**2 - 40]


def hs100(x: Any, xp: Any) -> tuple[Any, list, list]:
    a, b, c, d, e, p, q = (x[i] for i in range(7))
    f = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    f += 10 * e**6 + 7 * p**2 + q**4 - 4 * p * q - 10 * p - 8 * q
    g = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * p**2 - 8 * q - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * p - 11 * q,
    ]
    return f, g, []


def _squared_distances(x: Any, points: int, dimensions: int) -> Any:
    i, j = np.triu_indices(points, 1)
    return sum((x[k * points + i] - x[k * points + j]) ** 2 for k in range(dimensions))


def spread8(x: Any, xp: Any) -> tuple[Any, list, list]:
    """Eight points in the unit square, as far apart as they can be."""
    return -x[16], [x[16] - _squared_distances(x, 8, 2)], []


def thomson12(x: Any, xp: Any) -> tuple[Any, list, list]:
    """Twelve charges on the unit sphere."""
    on_sphere = x[:12] ** 2 + x[12:24] ** 2 + x[24:] ** 2 - 1
    return xp.sum(1 / xp.sqrt(_squared_distances(x, 12, 3))), [], [on_sphere]


def control5(x: Any, xp: Any) -> tuple[Any, list, list]:
    """Bring a Van der Pol oscillator to rest, in five Euler steps with a bounded force."""
    position, speed, dynamics = 1.0, 0.0, []
    for k in range(5):
        push = (1 - position**2) * speed - position + 0.3 * x[10 + k]
        dynamics += [x[k] - position - 0.4 * speed, x[5 + k] - speed - 0.4 * push]
        position, speed = x[k], x[5 + k]
    return xp.sum(x[:10] ** 2) + 0.02 * xp.sum(x[10:] ** 2), [], dynamics


def ellipse12(x: Any, xp: Any) -> tuple[Any, list, list]:
    """The smallest ellipse around twelve points: few variables, and more constraints."""
    inside = [(x[0] * a + x[1] * b - x[3]) ** 2 + (x[2] * b - x[4]) ** 2 - 1 for a, b in POINTS.T]
    return -x[0] * x[2], inside, []


def blend10(x: Any, xp: Any) -> tuple[Any, list, list]:
    """A portfolio of ten assets with two risk factors, a cap on risk and a cost of trading."""
    factors = [sum(a * x[i] for i, a in enumerate(row)) for row in EXPOSURES]
    variance = sum(a**2 for a in factors) + sum((a * x[i]) ** 2 for i, a in enumerate(OWN_RISKS))
    cost = 0.05 * xp.sum(xp.sqrt(x + 0.01) * x)
    return cost - sum(a * x[i] for i, a in enumerate(GAINS)), [variance - 0.004], [xp.sum(x) - 1]


def reactors3(x: Any, xp: Any) -> tuple[Any, list, list]:
    """The most B from A → B → C in three stirred tanks: x = (times, temperatures, As, Bs)."""
    a, b, balances = 1.0, 0.0, []
    for k in range(3):
        time, heat, new_a, new_b = x[k], x[3 + k], x[6 + k], x[9 + k]
        made, lost = time * xp.exp(heat) * new_a, 0.1 * time * xp.exp(2 * heat) * new_b
        balances += [a - new_a - made, b - new_b + made - lost]
        a, b = new_a, new_b
    return -b, [xp.sum(x[:3]) - 3], balances


WORKLOADS = {
    "hs71": Workload(hs71, 4, (1, 5), (1, 5)),
    "hs100": Workload(hs100, 7, (-np.inf, np.inf), (-3, 3)),
    "spread8": Workload(spread8, 17, (0, 1), (0, 1)),
    "thomson12": Workload(thomson12, 36, (-np.inf, np.inf), (-1, 1)),
    "control5": Workload(control5, 15, (-2, 2), (-2, 2)),
    "ellipse12": Workload(ellipse12, 5, (-3, 3), (0, 1)),
    "blend10": Workload(blend10, 10, (0, 1), (0, 1)),
    "reactors3": Workload(reactors3, 12, (0, 2), (0, 1)),
}
