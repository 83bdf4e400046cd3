"""How an attempt starts, and what the attempts before it have used up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.arrays import scalar
from ..._problem.problem import Point
from ..._problem.struct import Struct
from ..context import Context, Guess
from ..kinks.smoothing import Observation, Smoothing, Track
from ..termination.descent import Descent
from .forks import Fork

MOST_ATTEMPTS = 200  # only a guard: each kind of restart has a limit of its own
GUARDED_RECOVERIES = 5  # after these an attempt may go as far as it likes, to show f unbounded
STEPS_TO_RESCALE = 80  # several times what a typical solve takes
# How far from an answer a start is taken to be, where a cold one is at 1.
FEASIBLE, NEAR, WARM = 1e-1, 1e-2, 1e-4
NUDGE = 1e-2  # of the variables' size: off a singular point, but still the user's start
DECIDING = 1e-4  # a τ at which the smaller side of a pair is, as a rule, the one that ends at zero
FIRST_NODES_TOL = 1e-4  # the first nodes are so coarse that solving on them exactly is wasted


class Pairs(NamedTuple):
    """How far the complementary pairs have been decided."""

    limit: Array
    """τ, on their products."""
    held: Array
    """The sides that are held at zero: one of each pair, or none yet."""
    fun: Array
    """The f of the last branch that succeeded, or infinity."""
    fork: Fork

    @staticmethod
    def first(context: Context, x: Array, distance: Array) -> "Pairs | None":
        """A warm start tries its own branch first. With no barrier, the penalty stands for τ."""
        if not (products := context.problem.functions.lifting.products).count:
            return None
        held = products.smaller_sides(x) & (distance < 1)
        return Pairs(
            scalar(context.method.has_barrier, x), held, scalar(jnp.inf, x), Fork.none(x, held)
        )


class Restart(Struct):
    """How the next attempt starts, in the user's units."""

    wanted: Array
    start: Point
    distance: Array
    penalty_factor: Array
    restoring: Array
    nodes: tuple[Array, ...]
    tol: Array
    guess: Array
    """The user's start."""
    tried_guess: Array
    attempts: Array
    recoveries: Array
    escapes: Array
    refusals: Array
    """How many points have met the method's targets, and been no answer."""
    longest: Array
    """The most that each variable's unit may be, unless the variable itself is larger."""
    row_factor: Array
    """On the scale of every row."""
    steps_to_rescale: Array
    """The steps after which the attempt is started again with a fresh scale."""
    smoothing: Smoothing | None
    track: Track | None
    pairs: Pairs | None

    @property
    def goes_on(self) -> Array:
        return self.wanted & (self.attempts < MOST_ATTEMPTS)

    @property
    def held(self) -> Array | None:
        return self.pairs and self.pairs.held

    @property
    def guards_divergence(self) -> Array:
        return ~self.restoring & (self.recoveries < GUARDED_RECOVERIES)

    @staticmethod
    def first(context: Context, guess: Guess) -> "Restart":
        x, none = guess.point.x, jnp.int32(0)
        return Restart(
            wanted=jnp.asarray(True),
            start=guess.point,
            distance=guess.distance,
            penalty_factor=scalar(1, x),
            restoring=jnp.asarray(False),
            nodes=guess.nodes,
            tol=jnp.maximum(context.tol, FIRST_NODES_TOL) if context.problem.nodes else context.tol,
            guess=x,
            tried_guess=jnp.asarray(False),
            attempts=none,
            recoveries=none,
            escapes=none,
            refusals=none,
            longest=jnp.full_like(x, jnp.inf),
            row_factor=scalar(1, x),
            steps_to_rescale=jnp.int32(STEPS_TO_RESCALE),
            smoothing=Smoothing.none(context.problem) if context.rounds_kinks else None,
            track=Track(x, scalar(0, x)) if context.rounds_kinks else None,
            pairs=Pairs.first(context, x, guess.distance),
        )


class Findings(NamedTuple):
    """What the choice of the next attempt needs to know, beside the last one's outcome."""

    ending: Array
    has_values: Array
    feasible_at_nodes: Array
    scaled_violation: Array
    descent: Descent
    kinks: Observation
    fork: Fork | None
    is_refused: Array
    """Whether the point met the method's targets, but is no answer."""
    are_rows_soft: Array
    lengths: Array
    """The most that the sizes of variables near zero can be, in the user's units."""
