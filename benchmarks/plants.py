"""Control problems by multiple shooting. Each model is written once, for JAX and for CasADi."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

INF = np.inf


def runge_kutta(rates: Callable, x: Any, u: Any, h: float) -> Any:
    a = rates(x, u)
    b = rates(x + h / 2 * a, u)
    c = rates(x + h / 2 * b, u)
    return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, u))


@dataclass(frozen=True)
class Plant:
    """It is steered to the origin, with limits on its states and inputs."""

    rates: Callable
    """Of `jax.numpy` or `casadi`, the state and the inputs."""
    stages: int
    tick: float
    state_weights: np.ndarray
    input_weights: np.ndarray
    start: np.ndarray
    most_state: np.ndarray
    most_input: np.ndarray

    @property
    def size(self) -> int:
        return (self.stages + 1) * self.start.size + self.stages * self.most_input.size

    def in_jax(self) -> dict:
        """As a user would write it: all the states, then all the inputs, and no word of stages."""
        step = partial(runge_kutta, lambda x, u: jnp.stack(self.rates(jnp, x, u)), h=self.tick)

        def f(z: dict, _: Any) -> Any:
            misses = self.state_weights * z["x"] ** 2
            return misses.sum() + 9 * misses[-1].sum() + jnp.sum(self.input_weights * z["u"] ** 2)

        def eq(z: dict, now: Any) -> tuple:
            return z["x"][0] - now, z["x"][1:] - jax.vmap(step)(z["x"][:-1], z["u"])

        states, inputs = np.tile(self.start, (self.stages + 1, 1)), self.most_input.size
        most = {"x": self.most_state, "u": self.most_input}
        return dict(
            f=f,
            x0={"x": states, "u": np.zeros((self.stages, inputs))},
            eq=eq,
            bounds=(jax.tree.map(np.negative, most), most),
            args=(self.start,),
        )


def _cartpole(xp: Any, x: Any, u: Any) -> list:
    sin, cos = xp.sin(x[1]), xp.cos(x[1])
    push = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.3 * sin * sin)
    return [x[2], x[3], push, 2 * (9.81 * sin - push * cos)]


def _quadrotor(xp: Any, x: Any, u: Any) -> list:
    """Position, Euler angles, velocity and body rates. u is each rotor's thrust beyond a hover."""
    sr, cr, sp, cp, sy, cy = (turn(x[k]) for k in (3, 4, 5) for turn in (xp.sin, xp.cos))
    thrust, p, q, r = 9.81 + u[0] + u[1] + u[2] + u[3], x[9], x[10], x[11]
    return [
        *(x[6], x[7], x[8]),
        *(p + (q * sr + r * cr) * sp / cp, q * cr - r * sr, (q * sr + r * cr) / cp),
        thrust * (cr * sp * cy + sr * sy),
        thrust * (cr * sp * sy - sr * cy),
        thrust * cr * cp - 9.81,
        20 * (u[1] - u[3]) - 0.8 * q * r,
        20 * (u[2] - u[0]) + 0.8 * p * r,
        1.5 * (u[0] - u[1] + u[2] - u[3]),
    ]


PLANTS = {
    "cartpole": Plant(
        _cartpole,
        stages=60,
        tick=0.04,
        state_weights=np.array([2, 5, 0.1, 0.1]),
        input_weights=np.array([0.02]),
        start=np.array([1, 0.4, 0, 0]),
        most_state=np.array([2, INF, INF, INF]),
        most_input=np.array([15.0]),
    ),
    "quadrotor": Plant(
        _quadrotor,
        stages=43,
        tick=0.05,
        state_weights=np.repeat([5, 1, 0.5, 0.05], 3),
        input_weights=np.full(4, 0.1),
        start=np.array([-3.0, -2, -1] + [0] * 9),
        most_state=np.array([INF, INF, INF, 0.7, 0.7, INF, 2, 2, 2, INF, INF, INF]),
        most_input=np.full(4, 2.0),
    ),
}
