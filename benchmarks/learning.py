"""What a gradient adds to a solve, and what the multipliers add to a training step."""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import alfamily as al


def ratio(ours: Callable[[], Any], baseline: Callable[[], Any], repeats: int) -> float:
    """The ratio of the median times, with the two taking turns."""
    times = np.zeros((repeats + 1, 2))
    for row in times:
        for column, function in enumerate((ours, baseline)):
            began = time.perf_counter()
            jax.block_until_ready(function())
            row[column] = time.perf_counter() - began
    return float(np.divide(*np.median(times[1:], axis=0)))


def qp_layer(n: int, m: int, batch: int) -> float:
    random = np.random.default_rng(0)
    normals, targets = random.normal(size=(m, n)), jnp.asarray(random.normal(size=(batch, n)))

    def layer(target: jax.Array) -> jax.Array:
        return al.minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), ineq=lambda x: normals @ x - 1
        ).x

    def loss(targets: jax.Array) -> jax.Array:
        return jnp.sum(jnp.sin(jax.vmap(layer)(targets)))

    solve, with_gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    return ratio(lambda: with_gradient(targets), lambda: solve(targets), repeats=30)


def training_step() -> float:
    """An MLP of a million parameters, on batches of 128 in float32, with ten constraints."""
    model = eqx.nn.MLP(64, 10, 680, 3, dtype=jnp.float32, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)
    inputs = jax.random.normal(jax.random.key(1), (128, 64), jnp.float32)

    def stepper(optimizer: Any, term: Callable) -> Callable[[], Any]:
        @jax.jit
        def step(params: Any, state: Any) -> tuple:
            def objective(params: Any) -> tuple[jax.Array, jax.Array]:
                outputs = jax.vmap(eqx.combine(params, rest))(inputs)
                g = jnp.mean(outputs, axis=0) + 0.1
                return jnp.mean(outputs**2) + term(state, g), g

            grads, g = jax.grad(objective, has_aux=True)(params)
            updates, state = optimizer.update(grads, state, params, ineq=g)
            return optax.apply_updates(params, updates), state

        state = optimizer.init(params)
        return lambda: step(params, state)

    constrained = al.training.constrained(optax.adam(1e-3), ineq=jnp.zeros(10, jnp.float32))
    ours = stepper(constrained, lambda state, g: al.training.penalty(state, ineq=g))
    fixed = stepper(
        optax.with_extra_args_support(optax.adam(1e-3)),
        lambda _, g: jnp.sum(jnp.maximum(g, 0) ** 2),
    )
    return ratio(ours, fixed, repeats=200)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"Value and gradient, over the solve, on 64 QPs of 20 by 30: {qp_layer(20, 30, 64):.2f}")
    print(f"A training step, over one with a fixed penalty: {training_step():.2f}")
