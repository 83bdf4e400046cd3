"""The restarts that decide which side of each complementary pair is zero.

1. The products are relaxed to `p·q <= τ`, and τ falls from attempt to attempt, as in Scholtes's
   method (doi:10.1137/S1052623499361233). Each first barrier is in proportion to its τ.
2. The smaller side of each pair is held at zero. That branch is an ordinary problem, and only an
   attempt on a branch can succeed. If it is infeasible, τ falls further and chooses again.
3. Where both sides of some pairs end at zero, the other branches through that point are tried, for
   as long as one lowers f. See `forks.py`.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import is_among, scalar
from ..._problem.problem import Point
from ..attempt import Ending
from ..context import Context
from ..termination.outcome import Outcome
from .restart import DECIDING, WARM, Findings, Pairs, Restart

MOST_EMPTY = 3  # branches. After so many, τ is far below any tolerance
FALL = 0.1  # the factor on τ, until its square is lower


def with_pairs(
    context: Context, restart: Restart, outcome: Outcome, found: Findings
) -> list[tuple[Array, Restart]]:
    if (pairs := restart.pairs) is None or (fork := found.fork) is None:
        return []
    products, on_a_branch = context.problem.functions.lifting.products, jnp.any(pairs.held)
    lower = pairs.limit * jnp.minimum(FALL, pairs.limit)
    x, y, ending = outcome.point.x, outcome.point.y, found.ending

    def holding(pairs: Pairs, x: Array = x) -> Restart:
        start = Point(x, products.without_products(y))
        return replace(restart, start=start, distance=scalar(WARM, x), pairs=pairs)

    tighter = replace(
        restart,
        start=outcome.point,
        distance=jnp.maximum(lower, context.tol),
        pairs=pairs._replace(limit=lower, held=jnp.zeros_like(pairs.held)),
    )
    choose = holding(pairs._replace(held=products.smaller_sides(x / outcome.scale.variables)))
    fun = jnp.where(fork.tried == 0, outcome.fun, pairs.fun)
    switch = holding(
        Pairs(pairs.limit, fork.next_branch(), fun, fork._replace(tried=fork.tried + 1)), fork.x
    )
    reopen = replace(
        tighter,
        wanted=(restart.recoveries < MOST_EMPTY) & jnp.isinf(pairs.fun),
        start=Point(x, jnp.zeros_like(y)),
        recoveries=restart.recoveries + 1,
    )

    is_solved = found.feasible_at_nodes & is_among(ending, Ending.STALLED, Ending.PLATEAU)
    is_solved = (is_solved | (ending == Ending.CONVERGED)) & ~on_a_branch & ~restart.restoring
    is_empty = ~found.feasible_at_nodes & ~is_among(ending, Ending.CONVERGED, Ending.KINK)
    return [
        (is_solved & (pairs.limit > 2 * DECIDING), tighter),
        (is_solved, choose),
        (fork.has_more & (ending != Ending.RESCALE) & ~found.is_refused, switch),
        (on_a_branch & is_empty, reopen),
    ]
