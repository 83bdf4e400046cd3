"""Any Optax optimiser as an inner solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.jaxpr.marks import FOREIGN, marked
from .._problem.arrays import all_finite, largest, scalar, select
from .._problem.box import Box
from .._problem.counts import Counts
from .._problem.loops import while_loop
from .._problem.options import require_count
from .._problem.tracing.partition import bits_if_key, is_key
from .interface import InnerResult, InnerSolver, Merit, is_binding, is_stationary, rounding

PATIENCE = 25  # steps with no new best point before the steps are shortened
SHORTEST = 1e-12  # the factor on the updates below which they hardly change x


class _Best(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _Iterate(NamedTuple):
    x: Array
    optimizer_state: Any
    best: _Best
    damping: Array
    idle: Array
    steps: Array
    finished: Array


class OptaxSolver(InnerSolver):
    """An Optax optimiser, projected on the bounds. `inner=optax.adam(1e-2)` is short for this.

    No one learning rate suits every penalty. So when the optimiser stops finding better points,
    it starts again from the best one with its updates a quarter as long.

    Args:
        optimizer: Any `optax.GradientTransformation`. It sees variables scaled to about 1.
        max_steps: The most steps on one subproblem.
    """

    optimizer: Any
    max_steps: int = 5000
    order = 1

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def minimize(self, merit: Merit, box: Box, x: Array, tolerance: Array) -> InnerResult:
        import optax  # only here, since importing it takes a while

        optimizer = optax.with_extra_args_support(self.optimizer)
        example = optimizer.init(x)

        def init(x: Array) -> Any:
            return jax.tree.map(lambda a: bits_if_key(jnp.asarray(a)), optimizer.init(x))

        def update(gradient: Array, state: Any, x: Array, value: Array) -> tuple[Any, Any]:
            updates, state = optimizer.update(
                gradient, jax.tree.map(_like, state, example), x,
                value=value, grad=gradient, value_fn=lambda x: merit(box.clip(x)),
            )  # fmt: skip
            return updates, jax.tree.map(bits_if_key, state)

        if any(map(is_key, jax.tree.leaves(example))):  # which only XLA can hold
            init, update = marked(FOREIGN, init), marked(FOREIGN, update)

        def step(now: _Iterate) -> _Iterate:
            value, gradient = jax.value_and_grad(merit)(now.x)
            gradient = jnp.where(is_binding(box, now.x, gradient), 0, gradient)
            here, noise = _Best(now.x, value, largest(gradient)), rounding(value)
            is_level = (value <= now.best.value + noise) & (here.slope < now.best.slope)
            is_best = all_finite(value, gradient) & ((value < now.best.value - noise) | is_level)
            best = select(is_best, here, now.best)

            updates, state = update(gradient, now.optimizer_state, now.x, value)
            moved = now.x + now.damping * jnp.asarray(updates, x.dtype)
            idle = jnp.where(is_best, 0, now.idle + 1)
            again = (idle >= PATIENCE) | ~all_finite(moved, value)
            state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, fresh)
            return _Iterate(
                x=jnp.where(again, best.x, box.clip(moved)),
                optimizer_state=select(again, fresh, state),
                best=best,
                damping=jnp.where(again, now.damping / 4, now.damping),
                idle=jnp.where(again, 0, idle),
                steps=now.steps + 1,
                finished=(is_best & is_stationary(box, now.x, gradient, tolerance))
                | (now.damping < SHORTEST),
            )

        fresh = init(x)
        unknown, none = scalar(jnp.inf, x), jnp.int32(0)
        first = _Iterate(
            x, fresh, _Best(x, unknown, unknown), scalar(1, x), none, none, jnp.asarray(False)
        )
        last = while_loop(lambda now: ~now.finished & (now.steps < self.max_steps), step, first)
        return InnerResult(last.best.x, last.finished, Counts.of(last.steps, last.steps))


def _like(array: Array, example: Any) -> Array:
    """A random key again, if the array is the bits of one."""
    if not is_key(example):
        return array
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(example))
