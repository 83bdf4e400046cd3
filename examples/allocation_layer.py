"""Learn a model of returns from the capped allocations that were made, through the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import alfamily as al

ASSETS, FEATURES, CAP = 4, 3, 0.6


def allocate(returns: jax.Array) -> al.Solution:
    """Shares that sum to one, trading expected return against concentration."""
    return al.minimize(
        lambda x: x @ x - returns @ x,
        jnp.full(ASSETS, 1 / ASSETS),
        eq=lambda x: jnp.sum(x) - 1,
        bounds=(0, CAP),
    )


def loss(weights: jax.Array, features: jax.Array, chosen: jax.Array) -> jax.Array:
    found = jax.vmap(allocate)(features @ weights)
    errors = jnp.sum((found.x - chosen) ** 2, axis=1)
    return jnp.mean(jnp.where(found.success, errors, 0))  # a failed solve would give NaN


def main(steps: int = 200) -> tuple[float, float]:
    """The loss on unseen data, before and after training."""
    random = np.random.default_rng(0)
    features, truth = (
        jnp.asarray(random.normal(size=(2, 64, FEATURES))),
        random.normal(size=(FEATURES, ASSETS)),
    )
    chosen = jax.vmap(allocate)(features.reshape(-1, FEATURES) @ (truth / 2)).x.reshape(
        2, 64, ASSETS
    )
    weights, optimizer = jnp.zeros((FEATURES, ASSETS)), optax.adam(0.05)
    state, evaluate = optimizer.init(weights), jax.jit(jax.value_and_grad(loss))
    before, _ = evaluate(weights, features[1], chosen[1])
    for _ in range(steps):
        updates, state = optimizer.update(evaluate(weights, features[0], chosen[0])[1], state)
        weights = weights + updates
    after, _ = evaluate(weights, features[1], chosen[1])
    print(f"loss on unseen data: {before:.1e} before training, {after:.1e} after")
    return float(before), float(after)


if __name__ == "__main__":
    main()
