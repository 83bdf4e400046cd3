"""The stage that repeats: test the point, take the method's step, and see if the run ends."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import by_precision, epsilon, first_code, largest, select, when
from .._problem.problem import Point, Problem
from . import history
from .attempt import Anchor, Best, Ending, Frame, Progress, Run, Stage, Tally
from .context import Job
from .history import History
from .kinks.verdict import watch
from .quasi_newton import Memory
from .restarts.rules import FIRST_PATIENCE
from .termination.evidence import is_plateau, violation_slope
from .termination.kkt_test import Assessment, assess

IDLE_STEPS = 20  # steps with no progress of any kind before a run counts as stalled
RETRIES_AT_A_KINK = 15  # likewise, where a kink may be why every step is cut to nothing
RUNS_OFF = 30.0  # the growth of x that, with f falling and the violation not, ends a run
OUTWEIGHED = 1e-3  # times the penalty term: a smaller fall in f is not what keeps the violation up
OUTGROWN = 1e5  # an x so large in a run's units has them renewed early
SOONER = FIRST_PATIENCE - 25  # by so many steps, which leaves a first run 25
LAST_TRIES = 2  # idle steps, after which a violation that may be rounding is accepted
STUCK_STEPS = 4  # steps at a stationary point of the violation before a run gives up on it


def step(job: Job, run: Run, here: Derivatives) -> Run:
    """`here` is at the method's point. On a run that has ended, this changes nothing."""
    frame, point, problem = run.frame, run.state.point, run.frame.problem(job)
    is_running = run.stage == Stage.STEP
    point = job.method.refine(problem, point, here)
    model = run.memory and run.memory.at(run.state.point, here)
    bent = here if model is None else here.with_model(model)
    margin = job.method.complementarity_margin
    seen = assess(problem, frame.sizes, point, bent, frame.tol, margin, frame.is_rounded)
    targets = seen.targets._replace(feasibility_only=frame.restoring)
    state, report = job.method.step(problem, run.state, bent, targets)

    # Seeking only feasibility, the violations stand in for the multipliers: they give its Hessian.
    violations = problem.violations(here.rows)
    last, refined = (
        Point(point.x, jnp.where(frame.restoring, violations, y))
        for y in (run.state.point.y, point.y)
    )
    candidate = Best(refined, seen.fun, jnp.maximum(seen.violation, job.tol))
    best = select(seen.finite & improves(candidate, run.best), candidate, run.best)
    retried = replace(run.progress, retries=run.progress.retries + is_running.astype(jnp.int32))
    progress = select(run.arrived, _progress(problem, run, here, seen), retried)
    penalty = run.state.penalty * largest(violations) ** 2
    # In a flat valley a slope that passes the test may still lead far down.
    promised = jnp.sum((here.gradient + here.pull(point.y)) * (point.x - state.point.x))
    is_done = seen.targets.are_met & ~(promised > seen.margin * frame.scale.objective)
    ending = _ending(job, run, seen, best, progress, is_done, report.stalled, penalty)
    if not problem.nodes:  # the best point is only known to be feasible at the nodes
        fall = seen.fun - best.fun
        is_lost = when(
            (ending == Ending.CONVERGED) & (fall > 0),
            lambda _: is_plateau(problem, point, here, seen, best.point.x, fall),
            jnp.asarray(False),
        )
        ending = jnp.where(is_lost, jnp.int32(Ending.LOST), ending)
    slope = here.gradient + here.pull(state.point.y)
    jumps, ending = watch(job, run, here, seen, slope, ending)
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
    ending = jnp.where(is_running, ending, run.ending)
    goes_on = ending == Ending.RUNNING

    spent = report.counts + job.cost_of_a_turn
    tally = Tally(
        run.tally.steps + (goes_on & report.moved).astype(jnp.int32),
        select(is_running, run.tally.counts + spent, run.tally.counts),
        history.record(run.tally.history, run.tally.steps, entry),
    )
    return Run(
        stage=jnp.where(goes_on, jnp.int32(Stage.STEP), jnp.int32(Stage.REVIEW)),
        site=select(_is_at_rest(frame, ending, seen, best), last, best.point),
        frame=frame,
        state=select(goes_on, state, run.state),
        best=best,
        progress=progress,
        tally=tally,
        arrived=goes_on & report.moved,
        ending=ending,
        memory=model and Memory(model, point.x, slope),
        jumps=jumps,
    )


def _is_at_rest(frame: Frame, ending: Array, seen: Assessment, best: Best) -> Array:
    """Whether the last point is the one to review. Otherwise it is the best one."""
    as_good = seen.violation <= best.violation
    as_good &= (seen.fun <= best.fun + seen.margin) | seen.may_be_noise
    at_rest = (ending == Ending.CONVERGED) | (ending == Ending.STUCK) | (ending == Ending.DUE)
    at_rest |= ending == Ending.JUMPY
    return seen.finite & (at_rest | ((ending == Ending.STALLED) & (as_good | frame.restoring)))


def improves(new: Best, old: Best) -> Array:
    return (new.violation < old.violation) | (
        (new.violation == old.violation) & (new.fun < old.fun)
    )


def _progress(problem: Problem, run: Run, here: Derivatives, seen: Assessment) -> Progress:
    old, x, violation = run.progress, run.state.point.x, seen.violation
    fall = jnp.where(seen.feasible, old.fun - seen.fun, jnp.abs(old.fun - seen.fun))
    least_fall = jnp.maximum(epsilon(x) ** 0.75 * jnp.abs(seen.fun), run.frame.tol * seen.margin)
    f_moved = (fall > least_fall) & seen.finite & ~run.frame.restoring
    less_violation = ~seen.feasible & (violation < 0.99 * old.violation)
    less_error = seen.error < 0.9 * old.error
    is_idle = ~(f_moved | less_violation | less_error)
    # While f still weighs on the step, a method passes such points and leaves them unaided.
    f_is_outweighed = run.state.penalty >= by_precision(x, double=1e6, single=1e4)
    stuck = ~seen.feasible & (run.frame.restoring | f_is_outweighed)
    stuck &= violation_slope(problem, x, here) <= run.frame.tol**0.75
    return Progress(
        fun=jnp.where(is_idle, old.fun, seen.fun),
        violation=jnp.where(less_violation, violation, old.violation),
        error=jnp.where(less_error, seen.error, old.error),
        idle=jnp.where(is_idle, old.idle + 1, 0),
        retries=jnp.where(is_idle, old.retries, 0),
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
    is_done: Array,
    stalled: Array,
    penalty: Array,
) -> Array:
    x, restoring = run.state.point.x, run.frame.restoring
    far = by_precision(x, double=1e20, single=1e12)
    runs_off = largest(x) > RUNS_OFF * progress.anchor.size
    fall = (progress.anchor.fun - seen.fun) * run.frame.scale.objective
    runs_off &= run.frame.wary & (fall > jnp.maximum(RUNS_OFF / 3, OUTWEIGHED * penalty))
    runs_off &= seen.fun < run.progress.fun  # a rising f is on its way back to the feasible points
    if job.kinks:
        stalled |= (progress.idle > 0) & (progress.retries >= RETRIES_AT_A_KINK)
    last_step = run.frame.last_step - jnp.where(largest(x) > OUTGROWN, SOONER, 0)
    reasons = {
        Ending.NOT_FINITE: ~jnp.isfinite(best.violation),
        Ending.RESTORED: restoring & seen.finite & seen.feasible,
        Ending.CONVERGED: seen.converged & (is_done | (progress.idle >= LAST_TRIES)),
        Ending.MAX_STEPS: run.tally.steps >= job.max_steps,
        Ending.MAX_SECONDS: job.out_of_time,
        Ending.DIVERGED: run.frame.is_beyond(far, x, seen.fun) | runs_off,
        Ending.STUCK: progress.stuck >= STUCK_STEPS,
        Ending.STALLED: stalled | (progress.idle >= IDLE_STEPS),
        Ending.DUE: run.tally.steps >= last_step,
    }
    return first_code(reasons, Ending.RUNNING)
