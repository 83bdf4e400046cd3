"""Logistic regression on scikit-learn's breast-cancer data, with a cap on the loss of one class."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_breast_cancer

import alfamily as al

CAP = 0.05  # on the mean loss of the malignant cases
BATCH = 64  # from each class


def load() -> tuple[jax.Array, jax.Array]:
    features, is_benign = load_breast_cancer(return_X_y=True)
    features = jnp.asarray((features - features.mean(axis=0)) / features.std(axis=0), jnp.float32)
    return features[is_benign == 1], features[is_benign == 0]


def loss_and_excess(
    params: dict, benign: jax.Array, malignant: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def class_loss(features: jax.Array, sign: int) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-sign * (features @ params["weights"] + params["bias"])))

    return class_loss(benign, 1) + 0.01 * jnp.sum(params["weights"] ** 2), class_loss(
        malignant, -1
    ) - CAP


def train(params: dict, data: tuple, steps: int) -> dict:
    optimizer = al.training.constrained(
        optax.adam(optax.cosine_decay_schedule(1e-2, steps)), ineq=jnp.zeros((), jnp.float32)
    )

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        batch = [
            jax.random.choice(k, rows, (BATCH,))
            for k, rows in zip(jax.random.split(key), data, strict=True)
        ]

        def objective(params: Any) -> tuple[jax.Array, jax.Array]:
            loss, excess = loss_and_excess(params, *batch)
            return loss + al.training.penalty(state, ineq=excess), excess

        grads, excess = jax.grad(objective, has_aux=True)(params)
        updates, state = optimizer.update(grads, state, params, ineq=excess)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(
        step, (params, optimizer.init(params)), jax.random.split(jax.random.key(0), steps)
    )[0][0]


def main(steps: int = 20_000) -> tuple[float, float]:
    """The trained model's excess over the cap, and its loss over the full-data optimum."""
    data, start = (
        load(),
        {"weights": jnp.zeros(30, jnp.float32), "bias": jnp.zeros((), jnp.float32)},
    )
    loss, excess = loss_and_excess(train(start, data, steps), *data)
    optimum = al.minimize(
        lambda p: loss_and_excess(p, *data)[0], start, ineq=lambda p: loss_and_excess(p, *data)[1]
    )
    print(f"minibatches: loss {loss:.5f}, excess over the cap {excess:+.1e}")
    print(f"minimize:    loss {optimum.fun:.5f}, multiplier {optimum.multipliers.ineq:.3f}")
    return float(excess), float(loss / optimum.fun)


if __name__ == "__main__":
    main()
