"""One run of a method: differentiate, test, step, until there is a reason to end."""

from dataclasses import replace
from enum import IntEnum

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._methods.interface import State
from .._problem.arrays import by_precision, epsilon, first_code, largest, scalar, select
from .._problem.counts import Counts
from .._problem.problem import Point, Problem, Scale
from . import history
from .history import History
from .job import Job
from .stopping import Assessment, assess, violation_slope

IDLE_STEPS = 20  # steps with no progress of any kind before a run counts as stalled
RUNS_OFF = 30.0  # the growth of x that, with f falling and the violation not, ends a run
STUCK_STEPS = 4  # steps at a stationary point of the violation before a run gives up on it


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

    def problem(self, job: Job) -> Problem:
        return replace(job.problem, nodes=self.nodes).scaled(self.scale)

    def is_beyond(self, factor: float, x: Array, fun: Array) -> Array:
        """Whether x or -f is huge beside its size at the user's start."""
        size = largest(x * (self.scale.variables / self.sizes.variables))
        return (size > factor) | (fun * self.sizes.objective < -(factor**1.5))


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
    stuck: Array
    anchor: Anchor

    @staticmethod
    def at_start(like: Array) -> "Progress":
        unknown = scalar(jnp.inf, like)
        anchor = Anchor(unknown, unknown, unknown)
        return Progress(unknown, unknown, unknown, jnp.int32(0), jnp.int32(0), anchor)


class Tally(eqx.Module):
    """What accumulates over all the runs of one solve."""

    steps: Array
    counts: Counts
    history: History | None


class Run(eqx.Module):
    frame: Frame
    state: State
    best: Best
    progress: Progress
    tally: Tally
    arrived: Array
    """Whether the last turn moved to a new point."""
    ending: Array


def is_running(run: Run) -> Array:
    return run.ending == Ending.RUNNING


def turn(job: Job, run: Run) -> Run:
    """Test the current point, and step on unless the run ends there."""
    frame, point, problem = run.frame, run.state.point, run.frame.problem(job)
    here = job.differentiate(problem, point)
    point = job.method.refine(problem, point, here)
    seen = assess(problem, frame.sizes, point, here, frame.tol, job.method.complementarity_margin)
    targets = seen.targets._replace(feasibility_only=frame.restoring)
    state, report = job.method.step(problem, run.state, here, targets)

    candidate = Best(point, seen.fun, jnp.maximum(seen.residuals.feasibility, job.tol))
    best = select(seen.finite & improves(candidate, run.best), candidate, run.best)
    progress = select(run.arrived, _progress(problem, run, here, seen), run.progress)
    ending = _ending(job, run, seen, best, progress, report.stalled)
    entry = History(
        seen.fun,
        seen.residuals.feasibility,
        seen.residuals.stationarity,
        run.state.penalty,
        point.x * frame.scale.variables,
    )
    if job.watcher is not None:
        is_stopped = history.tell(job.watcher, run.tally.steps, entry, run.arrived)
        ending = jnp.where(is_stopped, jnp.int32(Ending.MAX_STEPS), ending)
    ending = jnp.where(is_running(run), ending, run.ending)
    goes_on = ending == Ending.RUNNING

    spent = report.counts + Counts.of(1, 1, job.method.second_order)
    tally = Tally(
        run.tally.steps + (goes_on & report.moved).astype(jnp.int32),
        select(is_running(run), run.tally.counts + spent, run.tally.counts),
        history.record(run.tally.history, run.tally.steps, entry),
    )
    state = select(goes_on, state, run.state)
    return Run(frame, state, best, progress, tally, goes_on & report.moved, ending)


def improves(new: Best, old: Best) -> Array:
    return (new.violation < old.violation) | (
        (new.violation == old.violation) & (new.fun < old.fun)
    )


def _progress(problem: Problem, run: Run, here: Derivatives, seen: Assessment) -> Progress:
    old, x, violation = run.progress, run.state.point.x, seen.residuals.feasibility
    fall = jnp.where(seen.feasible, old.fun - seen.fun, jnp.abs(old.fun - seen.fun))
    f_moved = (fall > epsilon(x) ** 0.75 * jnp.abs(seen.fun)) & ~run.frame.restoring
    less_violation = ~seen.feasible & (violation < 0.99 * old.violation)
    less_error = seen.error < 0.9 * old.error
    # While f still weighs on the step, a method passes such points and leaves them unaided.
    f_is_outweighed = run.state.penalty >= by_precision(x, double=1e6, single=1e4)
    stuck = ~seen.feasible & (run.frame.restoring | f_is_outweighed)
    stuck &= violation_slope(problem, x, here) <= run.frame.tol**0.75
    return Progress(
        fun=jnp.where(f_moved, seen.fun, jnp.maximum(seen.fun, old.fun)),
        violation=jnp.where(less_violation, violation, old.violation),
        error=jnp.where(less_error, seen.error, old.error),
        idle=jnp.where(f_moved | less_violation | less_error, 0, old.idle + 1),
        stuck=jnp.where(stuck, old.stuck + 1, 0),
        anchor=select(
            seen.feasible | (violation < old.anchor.violation / 4),
            Anchor(jnp.maximum(1, largest(x)), seen.fun, violation),
            old.anchor,
        ),
    )


def _ending(
    job: Job,
    run: Run,
    seen: Assessment,
    best: Best,
    progress: Progress,
    stalled: Array,
) -> Array:
    x, restoring = run.state.point.x, run.frame.restoring
    far = by_precision(x, double=1e20, single=1e12)
    runs_off = largest(x) > RUNS_OFF * progress.anchor.size
    fall = (progress.anchor.fun - seen.fun) * run.frame.scale.objective
    runs_off &= run.frame.wary & (fall > RUNS_OFF / 3)
    reasons = {
        Ending.NOT_FINITE: ~jnp.isfinite(best.violation),
        Ending.RESTORED: restoring & seen.finite & seen.feasible,
        Ending.CONVERGED: seen.converged,
        Ending.MAX_STEPS: run.tally.steps >= job.max_steps,
        Ending.DIVERGED: run.frame.is_beyond(far, x, seen.fun) | runs_off,
        Ending.STUCK: progress.stuck >= STUCK_STEPS,
        Ending.STALLED: stalled | (progress.idle >= IDLE_STEPS),
        Ending.DUE: run.tally.steps >= run.frame.last_step,
    }
    return first_code(reasons, Ending.RUNNING)
