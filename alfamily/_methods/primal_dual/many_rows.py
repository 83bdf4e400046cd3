"""What the method adds for a problem with many rows, such as a discretised model.

A long chain of rows is far softer than any one link. So it needs a huge penalty, its multipliers
take long to reach their size, and small violations add up to a large error in f.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import scalar
from ..._problem.problem import SHORT_CHAIN, Problem
from .equations import USUAL_BARRIER, Merit, Subproblem, Variables
from .line_search import Trial

# The values here were found by trial on the large CUTEst problems.
FIRST_FUNNEL, NARROWING = 0.1, 0.95
HUGE_DELTA, FAR_FROM_FEASIBLE = 100.0, 1e-2  # together, they call for a penalty reset
JAMMED = 1e-2  # a fraction to the boundary at which the steps are getting nowhere
UNJAMMING, MOST_BARRIER_PER_PENALTY = 10.0, 1e-2  # the factor on μ then, and its limit


def penalty_factor(problem: Problem) -> float:
    """The factor on the first penalty."""
    return max(1, problem.n_eq / SHORT_CHAIN) ** 3


class Funnel(NamedTuple):
    """Eases a huge penalty where the rows are curved: by a funnel, and by one penalty reset."""

    width: Array
    """The infeasibility up to which a trial need only lower the Lagrangian."""
    sigma: Array
    """The first σ without `penalty_factor`, until the attempt has fallen back on it."""

    @staticmethod
    def first(sigma: Array) -> "Funnel":
        return Funnel(scalar(FIRST_FUNNEL, sigma), sigma)

    def accepts(
        self, merit: Merit, direction: Variables, trial: Trial, is_rejected: Array
    ) -> tuple[Array, "Funnel"]:
        """Whether to take a trial after all. The penalty would allow only a crawl along a curve."""
        lagrangian = merit.without_penalty(merit.at.y + direction.y)
        change = lagrangian.change(trial.x, trial.slack, trial.objective, trial.rows)
        judged = trial._replace(slope=lagrangian.slope(direction), merit_change=change)
        is_in_funnel = is_rejected & (judged.slope < 0) & judged.decreases(0)
        is_in_funnel &= trial.infeasibility < self.width
        return is_in_funnel, self._replace(width=jnp.where(is_in_funnel, NARROWING, 1) * self.width)

    def needs_reset(self, sub: Subproblem, delta: Array, infeasibility: Array) -> Array:
        """Forcing curved rows from afar takes huge multipliers, whose curvature then buries f."""
        is_forced = (delta > HUGE_DELTA) & (infeasibility > FAR_FROM_FEASIBLE)
        return is_forced & (self.sigma > 10 * sub.sigma)


def least_barrier(problem: Problem, barrier: Array, y: Array, residual: Array) -> Array:
    """The μ at which the barrier's error in f is that of the violations.

    Below it, a multiplier that has yet to grow would press the iterate flat against its bounds.
    """
    balanced = _for_each_barrier_term(problem, jnp.sum(jnp.abs(y * residual)))
    return jnp.minimum(balanced, jnp.maximum(barrier, USUAL_BARRIER))


def unjammed(merit: Merit, trial: Trial) -> Subproblem:
    """μ rises while the bounds cut the steps to nothing, and the penalty dwarfs the barrier."""
    barrier, penalty = merit.sub.barrier, jnp.sum(merit.residual**2) / merit.sub.sigma
    most = MOST_BARRIER_PER_PENALTY * _for_each_barrier_term(merit.problem, penalty)
    raised = jnp.maximum(barrier, jnp.minimum(UNJAMMING * barrier, most))
    return replace(merit.sub, barrier=jnp.where(trial.to_boundary < JAMMED, raised, barrier))


def _for_each_barrier_term(problem: Problem, total: Array) -> Array:
    count = (problem.n_ineq + jnp.sum(problem.box.finite)).astype(total.dtype)
    return jnp.where(count > 0, total / count, 0)
