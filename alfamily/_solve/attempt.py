"""An attempt: the steps of a method from one scaling to an ending, and all that they carry."""

from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from .._methods.interface import MethodState
from .._problem.arrays import largest, scalar
from .._problem.counts import Counts
from .._problem.problem import Point, Problem, Scale
from .._problem.struct import Struct
from .context import Context
from .history import History
from .kinks.jumps import Jumps
from .kinks.smoothing import Smoothing, with_widths
from .quasi_newton import Memory
from .termination.kkt_test import typical_length


class Phase(IntEnum):
    """What a solve will do with the next derivatives that it is given."""

    SCALE_VARIABLES = 0  # at the attempt's start
    SCALE_FUNCTIONS = 1  # at a point nearby
    STEP = 2  # see if the targets are met, and step on
    VERDICT = 3  # correct the point, or judge it and restart if that may help
    DONE = 4


WORKING = (Phase.SCALE_VARIABLES, Phase.SCALE_FUNCTIONS, Phase.STEP, Phase.VERDICT)


class Ending(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    RESTORED = 2  # an attempt that sought only a feasible point found one
    LEAST_VIOLATION = 3  # at a stationary point of the violation
    DIVERGED = 4
    STALLED = 5
    MAX_STEPS = 6
    NOT_FINITE = 7
    RESCALE = 8  # so long that the scale chosen at its start may be out of date
    MAX_SECONDS = 9
    PLATEAU = 10  # on a plateau, above a feasible point that the attempt has seen
    KINK = 11  # the slope jumps from step to step, as it does across a kink


class Settings(Struct):
    """What stays fixed during an attempt."""

    scale: Scale
    sizes: Scale
    """The scale at the user's start, which the targets keep to. A refusal may make it finer."""
    nodes: tuple[Array, ...]
    tol: Array
    restoring: Array
    """Whether the attempt seeks only a feasible point."""
    guards_divergence: Array
    """Whether the attempt ends early if it runs off through infeasible points."""
    last_step: Array
    smoothing: Smoothing | None
    row_limits: Array | None
    """As in `Problem`."""
    held: Array | None
    """The sides of complementary pairs that are fixed at zero."""

    def problem(self, context: Context) -> Problem:
        problem = replace(context.problem, nodes=self.nodes, row_limits=self.row_limits)
        problem = problem.holding(self.held).scaled(self.scale)
        return problem if self.smoothing is None else with_widths(problem, self.smoothing.widths)

    @property
    def is_rounded(self) -> Array | bool:
        return self.smoothing is not None and self.smoothing.level > 0

    @property
    def is_relaxed(self) -> Array | bool:
        """Whether complementary pairs have yet to be decided."""
        return self.held is not None and ~jnp.any(self.held)

    def lengths(self, x: Array) -> Array:
        """The size of each variable at x. Both are in the scaled problem's units."""
        return typical_length(self.sizes, x * self.scale.variables) / self.scale.variables

    @property
    def size_of_f(self) -> Array:
        """That in `sizes`, in the scaled problem's units; but no more than 1."""
        return jnp.minimum(self.scale.objective / self.sizes.objective, 1)

    def is_beyond(self, factor: float, x: Array, fun: Array) -> Array:
        """Whether x or -f is huge, both beside its size at the user's start and in their units."""
        size = largest(x * (self.scale.variables / jnp.maximum(self.sizes.variables, 1)))
        return (size > factor) | (fun * jnp.minimum(self.sizes.objective, 1) < -(factor**1.5))


class Best(Struct):
    """The feasible point with the lowest f so far, or else the least infeasible."""

    point: Point
    fun: Array
    violation: Array
    rows: Array | None = None
    """An attempt keeps them, to tell how much of a low f is owed to violations."""

    def beats(self, old: "Best") -> Array:
        is_as_feasible = self.violation == old.violation
        return (self.violation < old.violation) | (is_as_feasible & (self.fun < old.fun))


class Anchor(Struct):
    """The last point that was feasible, or had a quarter of the last anchor's violation."""

    size: Array
    fun: Array
    violation: Array


class Progress(Struct):
    """The marks that a step must beat, and for how long none has."""

    fun: Array
    violation: Array
    error: Array
    idle: Array
    retries: Array
    stuck: Array
    anchor: Anchor

    @staticmethod
    def at_start(like: Array) -> "Progress":
        unknown = scalar(jnp.inf, like)
        anchor = Anchor(unknown, unknown, unknown)
        none = jnp.int32(0)
        return Progress(unknown, unknown, unknown, none, none, none, anchor)


class Counters(Struct):
    """What accumulates over all the attempts of one solve."""

    steps: Array
    counts: Counts
    history: History | None


class Attempt(Struct):
    phase: Array
    point: Point
    """Where derivatives are wanted in the phases before and after the steps."""
    settings: Settings
    iterate: MethodState
    best: Best
    progress: Progress
    counters: Counters
    arrived: Array
    """Whether the last iteration moved to a new point."""
    ending: Array
    memory: Memory | None
    jumps: Jumps | None

    def counting(self, more: Counts) -> "Attempt":
        return replace(self, counters=replace(self.counters, counts=self.counters.counts + more))
