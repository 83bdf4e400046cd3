"""A run: the steps of a method from one scaling to an ending, and all that they carry."""

from dataclasses import replace
from enum import IntEnum

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._methods.interface import State
from .._problem.arrays import largest, scalar
from .._problem.counts import Counts
from .._problem.problem import Point, Problem, Scale
from .context import Job
from .history import History
from .kinks.jumps import Jumps
from .kinks.smoothing import Smoothing, with_widths
from .quasi_newton import Memory
from .termination.kkt_test import typical_length


class Stage(IntEnum):
    """What a solve will do with the next derivatives that it is given."""

    SURVEY = 0  # size the variables at the run's start
    PROBE = 1  # size the functions nearby, and start the method
    STEP = 2  # apply the stopping test, and step on
    REVIEW = 3  # judge where the run ended, and plan another if one may help
    DONE = 4


WORKING = (Stage.SURVEY, Stage.PROBE, Stage.STEP, Stage.REVIEW)


class Ending(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    RESTORED = 2  # a run that sought only a feasible point found one
    STUCK = 3  # at a stationary point of the violation
    DIVERGED = 4
    STALLED = 5
    MAX_STEPS = 6
    NOT_FINITE = 7
    DUE = 8  # so long that the scale chosen at its start may be out of date
    MAX_SECONDS = 9
    LOST = 10  # on a plateau, above a feasible point that the run has seen
    JUMPY = 11  # the slope jumps from step to step, as it does across a kink


class Frame(eqx.Module):
    """What stays fixed during a run."""

    scale: Scale
    sizes: Scale
    """The scale at the user's own start, which the stopping test keeps to in every run."""
    nodes: tuple[Array, ...]
    tol: Array
    restoring: Array
    """Whether the run seeks only a feasible point."""
    wary: Array
    """Whether the run ends early if it runs off through infeasible points."""
    last_step: Array
    smoothing: Smoothing | None

    def problem(self, job: Job) -> Problem:
        problem = replace(job.problem, nodes=self.nodes).scaled(self.scale)
        return problem if self.smoothing is None else with_widths(problem, self.smoothing.widths)

    @property
    def is_rounded(self) -> Array | bool:
        return self.smoothing is not None and self.smoothing.level > 0

    def lengths(self, x: Array) -> Array:
        """The size of each variable at x. Both are in the scaled problem's units."""
        return typical_length(self.sizes, x * self.scale.variables) / self.scale.variables

    def is_beyond(self, factor: float, x: Array, fun: Array) -> Array:
        """Whether x or -f is huge, both beside its size at the user's start and in their units."""
        size = largest(x * (self.scale.variables / jnp.maximum(self.sizes.variables, 1)))
        return (size > factor) | (fun * jnp.minimum(self.sizes.objective, 1) < -(factor**1.5))


class Best(eqx.Module):
    """The feasible point with the lowest f so far, or else the least infeasible."""

    point: Point
    fun: Array
    violation: Array


class Anchor(eqx.Module):
    """The last point that was feasible, or had a quarter of the last anchor's violation."""

    size: Array
    fun: Array
    violation: Array


class Progress(eqx.Module):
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


class Tally(eqx.Module):
    """What accumulates over all the runs of one solve."""

    steps: Array
    counts: Counts
    history: History | None


class Run(eqx.Module):
    stage: Array
    site: Point
    """Where derivatives are wanted in the stages before and after the steps."""
    frame: Frame
    state: State
    best: Best
    progress: Progress
    tally: Tally
    arrived: Array
    """Whether the last turn moved to a new point."""
    ending: Array
    memory: Memory | None
    jumps: Jumps | None
