"""When a subproblem counts as solved, and how the next one is tighter."""

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import by_precision
from ..interface import Targets
from .equations import USUAL_BARRIER, Subproblem

SOLVED_WITHIN = 10.0  # times μ: IPOPT's `barrier_tol_factor`
FADED = 1e-2  # the size of the gradient's terms, relative to the start, that counts as small
BARRIER_FACTOR = 0.2  # IPOPT's `mu_linear_decrease_factor`
BARRIER_FACTOR_WHILE_INFEASIBLE = 0.5  # a μ far below the violation jams the steps
SIGMA_PER_BARRIER = 100.0  # with 1, a random start takes up to twice the steps
WANTED_FALL = 0.25  # of the infeasibility, from one subproblem to the next, as in PHR
PENALTY_GROWTH = 10.0  # as in PHR


def is_solved(sub: Subproblem, error: Array) -> Array:
    return error <= SOLVED_WITHIN * jnp.minimum(sub.barrier, USUAL_BARRIER)


def lower_barrier(barrier: Array, keeps_up: Array, targets: Targets) -> Array:
    """μ falls superlinearly to just under the tolerance, and slowly on if need be."""
    fast = barrier * jnp.minimum(BARRIER_FACTOR, jnp.sqrt(barrier))
    wanted = jnp.where(keeps_up, fast, BARRIER_FACTOR_WHILE_INFEASIBLE * barrier)
    least = jnp.clip(barrier / 10, targets.least_product / 1e4, targets.least_product / 11)
    return jnp.minimum(barrier, jnp.maximum(wanted, least))


def sigma_for(barrier: Array, terms: Array | float) -> Array:
    """σ falls with μ, which makes convergence superlinear, while rounding allows.

    `terms` is the size of the gradient's terms, against which a penalty is strong or weak.
    """
    tied = SIGMA_PER_BARRIER * barrier / jnp.clip(terms, FADED, 1)
    return jnp.maximum(tied, usual_sigma(barrier))


def relaxed(sigma: Array, terms: Array) -> Array:
    """Once feasible, keep the penalty from burying a fading objective under its rounding error."""
    least = jnp.minimum(usual_sigma(sigma) * FADED / terms, 1e-3)
    return jnp.where(terms < FADED, jnp.maximum(sigma, least), sigma)


def higher_penalty(sigma: Array) -> Array:
    return jnp.maximum(sigma / PENALTY_GROWTH, least_sigma(sigma))


def least_sigma(like: Array) -> float:
    return by_precision(like, double=1e-13, single=1e-6)


def usual_sigma(like: Array) -> float:
    """The least σ for as long as the infeasibility falls as it should."""
    return by_precision(like, double=1e-9, single=1e-4)
