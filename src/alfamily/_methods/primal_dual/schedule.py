"""When a subproblem counts as solved, and how the next one is tighter."""

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import by_precision
from ..interface import Targets
from .equations import Subproblem

SOLVED_WITHIN = 10.0  # times μ
SOLVED_BESIDE_INFEASIBILITY = 0.1  # far from feasible, solving more exactly is wasted
SMALLEST_TERMS = 1.0  # the error is relative to the gradient's terms, down to this size
BARRIER_FACTOR = 0.2
BARRIER_POWER = 1.5
BARRIER_FACTOR_WHILE_INFEASIBLE = 0.5
SOFTNESS_PER_BARRIER = 100.0
WANTED_FALL = 0.25  # of the infeasibility, from one subproblem to the next
PENALTY_GROWTH = 10.0
SOFT64 = 1e-9
SOFT32 = 1e-4
FLOOR32 = 1e-6


def is_solved(sub: Subproblem, error: Array, infeasibility: Array, terms: Array) -> Array:
    within_barrier = error <= SOLVED_WITHIN * sub.barrier * jnp.clip(terms, SMALLEST_TERMS, 1)
    return within_barrier | (error <= SOLVED_BESIDE_INFEASIBILITY * jnp.minimum(infeasibility, 1))


def lower_barrier(barrier: Array, keeps_up: Array, targets: Targets) -> Array:
    """μ falls superlinearly to a little under the tolerance, and slowly on if that is not enough."""
    fast = barrier * jnp.minimum(BARRIER_FACTOR, barrier ** (BARRIER_POWER - 1))
    wanted = jnp.where(keeps_up, fast, BARRIER_FACTOR_WHILE_INFEASIBLE * barrier)
    least = jnp.clip(barrier / 10, targets.complementarity / 1e4, targets.complementarity / 11)
    return jnp.minimum(barrier, jnp.maximum(wanted, least))


def softness_for(barrier: Array) -> Array:
    """σ falls with μ, which makes convergence superlinear, while rounding allows."""
    return jnp.maximum(SOFTNESS_PER_BARRIER * barrier, by_precision(barrier, double=SOFT64, single=SOFT32))


def least_softness(like: Array) -> float:
    return by_precision(like, double=1e-13, single=FLOOR32)


def stiffer(softness: Array) -> Array:
    return jnp.maximum(softness / PENALTY_GROWTH, least_softness(softness))


def relaxed(softness: Array, terms: Array) -> Array:
    """Once feasible, keep the penalty from burying a fading objective under its rounding error."""
    least = by_precision(softness, double=SOFT64, single=SOFT32) / jnp.maximum(terms, RELAX)
    return jnp.where(terms < 1e-2, jnp.maximum(softness, jnp.minimum(least / 100, 1e-2)), softness)


RELAX = 1e-8
