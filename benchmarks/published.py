"""The papers' problems, with their published answers. The tests use them too."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import alfamily as al

ROOT_3 = 3**0.5


@dataclass(frozen=True)
class Published:
    name: str
    f: Callable
    constraints: dict[str, Any]
    starts: tuple
    fun: float
    x: tuple | None = None
    iterations: tuple = field(default=())
    """The paper's count from each start."""


def _example_31(x: Array) -> Array:
    return (x[0] + x[1] - 2) ** 2 + (x[0] - x[1]) ** 2 + 30 * jnp.minimum(0, x[0] - x[1]) ** 2


def _rosen_suzuki(x: Array) -> Array:
    return x @ x + x[2] ** 2 - 5 * (x[0] + x[1]) + 7 * (x[3] - 3 * x[2])


def _rosen_suzuki_rows(x: Array, second_limit: float) -> Array:
    return jnp.array(
        [
            x @ x + x[0] - x[1] + x[2] - x[3] - 8,
            x @ x + x[1] ** 2 + x[3] ** 2 - x[0] - x[3] - second_limit,
            2 * x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + 2 * x[0] - x[1] - x[3] - 5,
        ]
    )


def _between(value: Array, limit: float) -> list[Array]:
    return [-value, value - limit]


# Zhu, Zhou, Pan and Zhao (2012), doi:10.1155/2012/181629.
EXAMPLE_31 = Published(
    "Example 3.1",
    _example_31,
    {"ineq": lambda x: x[0] + x[1] - 2**0.5, "eq": lambda x: x[0] ** 2 + 5 * x[0] * x[1] - 3},
    starts=((1, 1),),
    fun=6 - 4 * 2**0.5,
    x=(0.5**0.5, 0.5**0.5),
)
EXAMPLE_32 = Published(
    "Example 3.2",
    _rosen_suzuki,
    {"ineq": lambda x: _rosen_suzuki_rows(x, 10)[:2], "eq": lambda x: _rosen_suzuki_rows(x, 10)[2]},
    starts=((2, 0, -2, 1),),
    fun=-44,
    x=(0, 1, 2, -1),
)

# Schittkowski's problems, as in Table 1 of doi:10.3390/math11081863.
SCHITTKOWSKI = (
    Published(
        "215",
        lambda x: x[1],
        {"ineq": lambda x: x[0] ** 2 - x[1], "bounds": ([0, None], None)},
        ((0.6, 0.6), (1.8, 1.8)),
        0,
        (0, 0),
        (11, 18),
    ),
    Published(
        "227",
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        {"ineq": lambda x: x**2 - x[::-1]},
        ((0.8, 0.8), (1.5, 1.2)),
        1,
        (1, 1),
        (7, 18),
    ),
    Published(
        "232",
        lambda x: -(9 - (x[0] - 3) ** 2) * x[1] ** 3 / (27 * ROOT_3),
        {
            "ineq": lambda x: [x[1] - x[0] / ROOT_3, *_between(x[0] + ROOT_3 * x[1], 6)],
            "bounds": (0, None),
        },
        ((4, 3), (6, 6)),
        -1,
        (3, ROOT_3),
        (12, 9),
    ),
    Published(
        "250",
        lambda x: -jnp.prod(x),
        {"ineq": lambda x: _between(x[0] + 2 * x[1] + 2 * x[2], 72), "bounds": (0, [20, 11, 42])},
        ((8, 6, 9), (-6, -7, -8)),
        -3300,
        (20, 11, 15),
        (15, 14),
    ),
    Published(
        "264",
        _rosen_suzuki,
        {"ineq": lambda x: _rosen_suzuki_rows(x, 9)},
        ((1, 0.8, 1, 0.8), (1.2, 1.2, 1.2, 1.2)),
        -44,
        (0, 1, 2, -1),
        (18, 24),
    ),
)
FINITE = (EXAMPLE_31, EXAMPLE_32, *SCHITTKOWSKI)


def _on_unit_box(g: Callable, lower: Any = 0.0) -> dict[str, Any]:
    return {"semi_infinite": al.SemiInfinite(g, lower, 1.0)}


def _above_tangent(n: int, optimum: float) -> Published:
    return Published(
        f"tan, n = {n}",
        lambda x: jnp.sum(x / np.arange(1.0, n + 1)),
        _on_unit_box(lambda x, t: jnp.tan(t) - jnp.polyval(x[::-1], t)),
        ((0,) * n,),
        optimum,
    )


def _on_a_square(x: Array, t: Array) -> Array:
    a, b = t
    return x[0] * (a + b**2 + 1) + x[1] * (a * b - b**2) + x[2] * (a * b + b**2 + b) + 1


# The first three are the second example of doi:10.1155/2012/145083. The optima are from fine grids.
SEMI_INFINITE = (
    _above_tangent(3, 0.6490421),
    _above_tangent(6, 0.6160852),
    _above_tangent(8, 0.6156532),
    Published(
        "exponential",
        lambda x: x @ x,
        _on_unit_box(
            lambda x, t: x[0] + x[1] * jnp.exp(x[2] * t) + jnp.exp(2 * t) - 2 * jnp.sin(4 * t)
        ),
        ((1, 1, 1),),
        5.3346873,
    ),
    Published(
        "quartic",
        lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2,
        _on_unit_box(lambda x, t: (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1]),
        ((-1, -1),),
        0.1944660,
    ),
    Published("square", lambda x: x @ x, _on_unit_box(_on_a_square, [0.0, 0.0]), ((2, -1, 1),), 1),
)
