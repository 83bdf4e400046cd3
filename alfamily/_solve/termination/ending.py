"""Whether an attempt ends after a step, and why. The verdict on its point comes later."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._methods.interface import MethodState, Report
from ..._problem.arrays import by_precision, epsilon, first_code, largest, select, when
from ..._problem.problem import Point, Problem
from ..attempt import Anchor, Attempt, Best, Ending, Progress
from ..context import Context
from .evidence import is_plateau, owed, violation_slope
from .kkt_test import Assessment

IDLE_STEPS = 20  # steps with no progress of any kind before an attempt counts as stalled
RETRIES_AT_A_KINK = 15  # likewise, where a kink may be why every step is cut to nothing
RUNS_OFF = 30.0  # the growth of x that, with f falling and the violation not, ends an attempt
OUTWEIGHED = 1e-3  # times the penalty term: a smaller fall in f is not what keeps the violation up
LAST_TRIES = 2  # idle steps, after which a violation that may be rounding is accepted
STUCK_STEPS = 4  # steps at a stationary point of the violation before an attempt gives up on it
DIVERGED = {"double": 1e20, "single": 1e12}  # the first is IPOPT's `diverging_iterates_tol`


def progress_after(
    problem: Problem, attempt: Attempt, here: Derivatives, kkt: Assessment
) -> Progress:
    """A new point makes progress if it lowers f, the violation or the KKT error."""
    old, settings, x = attempt.progress, attempt.settings, attempt.iterate.point.x
    fall = jnp.where(kkt.feasible, old.fun - kkt.fun, jnp.abs(old.fun - kkt.fun))
    least_fall = jnp.maximum(epsilon(x) ** 0.75 * jnp.abs(kkt.fun), settings.tol * kkt.margin)
    f_moved = (fall > least_fall) & kkt.finite & ~settings.restoring
    less_violation = ~kkt.feasible & (kkt.violation < 0.99 * old.violation)
    less_error = kkt.error < 0.9 * old.error
    is_idle = ~(f_moved | less_violation | less_error)
    # While f still weighs on the step, a method passes such points and leaves them unaided.
    f_is_outweighed = attempt.iterate.penalty >= by_precision(x, double=1e6, single=1e4)
    stuck = ~kkt.feasible & (settings.restoring | f_is_outweighed)
    stuck &= violation_slope(problem, x, here) <= settings.tol**0.75
    at_a_new_point = Progress(
        fun=jnp.where(is_idle, old.fun, kkt.fun),
        violation=jnp.where(less_violation, kkt.violation, old.violation),
        error=jnp.where(less_error, kkt.error, old.error),
        idle=jnp.where(is_idle, old.idle + 1, 0),
        retries=jnp.where(is_idle, old.retries, 0),
        stuck=jnp.where(stuck, old.stuck + 1, 0),
        anchor=select(
            kkt.feasible | (kkt.violation < old.anchor.violation / 4),
            Anchor(jnp.maximum(1, largest(x)), kkt.fun, kkt.violation),
            old.anchor,
        ),
    )
    return select(attempt.arrived, at_a_new_point, replace(old, retries=old.retries + 1))


def ending_after(
    context: Context,
    attempt: Attempt,
    point: Point,
    here: Derivatives,
    kkt: Assessment,
    best: Best,
    progress: Progress,
    new: MethodState,
    report: Report,
) -> Array:
    """`new` and `report` are those of the step from `point`."""
    settings, problem = attempt.settings, attempt.settings.problem(context)
    x, steps = point.x, attempt.counters.steps
    # In a flat valley a slope that passes the test may still lead far down.
    promised = jnp.sum((here.gradient + here.vjp(point.y)) * (x - new.point.x))
    may_fall = promised > kkt.margin * settings.scale.objective
    is_done = kkt.targets.are_met & ~may_fall & report.is_accurate
    is_converged = kkt.converged & (is_done | (progress.idle >= LAST_TRIES))
    assert best.rows is not None
    fall = kkt.fun - best.fun - owed(problem, point.y, best.rows) / settings.scale.objective
    is_on_a_plateau = when(  # with nodes, the best point is only known to be feasible at them
        not problem.nodes and is_converged & (fall > 0),
        lambda _: is_plateau(problem, point, here, kkt, best.point.x, fall),
        jnp.asarray(False),
    )
    is_stalled = report.stalled | (progress.idle >= IDLE_STEPS)
    if context.kinks:
        is_stalled |= (progress.idle > 0) & (progress.retries >= RETRIES_AT_A_KINK)
    if problem.hessian == "gauss_newton":  # many residuals give the gradient much rounding error
        is_stalled |= kkt.feasible & kkt.may_be_noise & ~may_fall & (progress.idle >= LAST_TRIES)
    reasons = {
        Ending.NOT_FINITE: ~jnp.isfinite(best.violation),
        Ending.RESTORED: settings.restoring & kkt.finite & kkt.feasible,
        Ending.PLATEAU: is_on_a_plateau,
        Ending.CONVERGED: is_converged,
        Ending.MAX_STEPS: (steps >= context.max_steps) | (context.interrupt == Ending.MAX_STEPS),
        Ending.MAX_SECONDS: context.interrupt == Ending.MAX_SECONDS,
        Ending.DIVERGED: _diverges(problem, attempt, here, kkt, progress.anchor),
        Ending.LEAST_VIOLATION: progress.stuck >= STUCK_STEPS,
        Ending.STALLED: is_stalled,
        Ending.RESCALE: steps >= settings.last_step,
    }
    return first_code(reasons, Ending.RUNNING)


def _diverges(
    problem: Problem, attempt: Attempt, here: Derivatives, kkt: Assessment, anchor: Anchor
) -> Array:
    """Whether x is huge, or a weak penalty lets f fall while x runs off, infeasible."""
    settings, x = attempt.settings, attempt.iterate.point.x
    penalty_term = attempt.iterate.penalty * largest(problem.violations(here.rows)) ** 2
    fall = (anchor.fun - kkt.fun) * settings.scale.objective
    runs_off = settings.guards_divergence & (largest(x) > RUNS_OFF * anchor.size)
    runs_off &= fall > jnp.maximum(RUNS_OFF / 3, OUTWEIGHED * penalty_term)
    runs_off &= not problem.functions.lifting.has_sets  # their own rows lag behind any long move
    runs_off &= kkt.fun < attempt.progress.fun  # a rising f is on its way back to feasible points
    return runs_off | settings.is_beyond(by_precision(x, **DIVERGED), x, kkt.fun)
