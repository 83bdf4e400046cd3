"""Fit the rates of the reaction A → B → C to measurements of B, a few of which are far off."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.experimental.ode import odeint

import alfamily as al

TIMES, TRUE_RATES, NOISE = np.linspace(0, 8, 33), np.array([1.2, 0.3]), 0.015


def intermediate(rates: jax.Array) -> jax.Array:
    def change(amounts: jax.Array, _time: jax.Array) -> jax.Array:
        first, second = rates * amounts
        return jnp.array([-first, first - second])

    return odeint(change, jnp.array([1.0, 0.0]), jnp.asarray(TIMES))[:, 1]


def main(picture: str) -> dict[str, al.Solution]:
    seen = np.array(intermediate(jnp.asarray(TRUE_RATES)))
    seen += np.random.default_rng(0).normal(0, NOISE, seen.shape)
    seen[[14, 19, 23, 28]] += 0.35
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.plot(TIMES, seen, "k.", label="measured")
    fits = {}
    for loss in ("squared", "cauchy"):
        model = al.LeastSquares(lambda rates: intermediate(rates) - seen, loss, scale=2 * NOISE)
        fits[loss] = fit = al.minimize(model, jnp.ones(2), bounds=(0, None))
        errors = jnp.sqrt(jnp.diag(fit.covariance()))
        rates = ", ".join(f"{k:.3f} ± {error:.3f}" for k, error in zip(fit.x, errors, strict=True))
        print(f"{loss}: {rates}")
        ax.plot(TIMES, intermediate(fit.x), label=f"{loss}: {rates}")
    print(f"true: {TRUE_RATES}")
    ax.set(xlabel="time", ylabel="amount of B")
    ax.legend(loc="lower center")
    figure.savefig(picture)
    return fits


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "reaction_rates.png")
