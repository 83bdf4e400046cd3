"""A network for -u'' = (2π)² sin(2πt) with u(0) = 0 and u(1) = 1, beside fixed penalties."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import alfamily as al

WAVE = 2 * jnp.pi
NETWORK = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, dtype=jnp.float32, key=jax.random.key(0))


def energy_and_boundary(u: Callable, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Ritz energy on a batch of points. Its minimum solves the equation."""
    values, slopes = jax.vmap(jax.value_and_grad(u))(t)
    energy = jnp.mean(slopes**2 / 2 - WAVE**2 * jnp.sin(WAVE * t) * values)
    ends = jnp.array([0, 1], t.dtype)
    return energy, jax.vmap(u)(ends) - ends


def train(optimizer: Any, term: Callable, steps: int) -> Callable:
    params, rest = eqx.partition(NETWORK, eqx.is_array)

    def model(params: Any) -> Callable:
        return lambda t: eqx.combine(params, rest)(4 * t - 2)

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        t = (jnp.arange(64, dtype=jnp.float32) + jax.random.uniform(key, (64,), jnp.float32)) / 64

        def objective(params: Any) -> tuple[jax.Array, jax.Array]:
            energy, boundary = energy_and_boundary(model(params), t)
            return energy + term(state, boundary), boundary

        grads, boundary = jax.grad(objective, has_aux=True)(params)
        updates, state = optimizer.update(grads, state, params, eq=boundary)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    return model(jax.lax.scan(step, (params, optimizer.init(params)), keys)[0][0])


def main(
    steps: int = 10_000, weights: tuple = (1e1, 1e2, 1e3, 1e4, 1e5)
) -> dict[str, tuple[float, float]]:
    """For each way of training, the largest error in u and in the boundary conditions."""
    adam = optax.adam(optax.cosine_decay_schedule(3e-3, steps))
    constrained = al.training.constrained(adam, eq=jnp.zeros(2, jnp.float32))
    ways = {"multipliers": (constrained, lambda state, h: al.training.penalty(state, eq=h))}
    for weight in weights:
        ways[f"penalty {weight:g}"] = (
            optax.with_extra_args_support(adam),
            lambda _, h, w=weight: w * jnp.sum(h**2) / 2,
        )
    t, errors = jnp.linspace(0, 1, 201, dtype=jnp.float32), {}
    for name, (optimizer, term) in ways.items():
        error = jnp.abs(jax.vmap(train(optimizer, term, steps))(t) - jnp.sin(WAVE * t) - t)
        errors[name] = float(error.max()), float(max(error[0], error[-1]))
        print(f"{name:<15} error in u {errors[name][0]:.1e}, at the boundary {errors[name][1]:.1e}")
    return errors


if __name__ == "__main__":
    main()
