"""Thomson's problem: 16 equal charges on a sphere, from a thousand starts. `make demo` runs it."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import alfamily as al

PUBLISHED = {6: 9.985281374, 16: 92.911655302}  # the lowest known energies


def energy(points: jax.Array) -> jax.Array:
    i, j = np.triu_indices(len(points), 1)
    return jnp.sum(1 / jnp.linalg.norm(points[i] - points[j], axis=1))


def on_sphere(points: jax.Array) -> jax.Array:
    return jnp.sum(points**2, axis=1) - 1


def main(charges: int = 16, count: int = 1000) -> al.MultistartResult:
    starts = np.random.default_rng(0).normal(size=(count, charges, 3))
    print(f"{charges} charges on a sphere, from {count} starts")
    began = time.perf_counter()
    runs = al.multistart(energy, starts, eq=on_sphere)
    print(f"  {time.perf_counter() - began:.1f} s, with compile={runs.solutions.stats.compile!r}")
    print(f"\n{runs.solutions.message}. The distinct minima, up to rotation:")
    for minimum in runs.distinct(by="fun"):
        print(f"  {float(minimum.fun):.9f} from {minimum.count} starts")
    print(f"The published optimum:\n  {PUBLISHED[charges]:.9f}")
    return runs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
