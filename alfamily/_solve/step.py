"""The phase that repeats: test the point, take the method's step, and see if the attempt ends."""

import jax.numpy as jnp
from jax import Array

from .._linalg.interface import Derivatives
from .._problem.arrays import is_among, select
from .._problem.problem import Point
from . import history
from .attempt import Attempt, Best, Counters, Ending, Phase
from .context import Context
from .history import History
from .kinks.verdict import watch
from .quasi_newton import Memory
from .termination.ending import ending_after, progress_after
from .termination.kkt_test import Assessment, assess


def step(context: Context, attempt: Attempt, here: Derivatives) -> Attempt:
    """`here` is at the method's point. If the attempt ends there, the step is thrown away."""
    method, settings, old = context.method, attempt.settings, attempt.iterate
    problem = settings.problem(context)
    point = context.refine(problem, old.point, here)
    model = attempt.memory and attempt.memory.at(old.point, here)
    curved = here if model is None else here.with_model(model)
    margin = method.complementarity_margin
    kkt = assess(problem, settings.sizes, point, curved, settings.tol, margin, settings.is_rounded)
    targets = kkt.targets._replace(feasibility_only=settings.restoring)
    new, report = method.step(problem, old, curved, targets)

    # Seeking only feasibility, the violations stand in for the multipliers: they give its Hessian.
    last = Point(point.x, jnp.where(settings.restoring, problem.violations(here.rows), point.y))
    candidate = Best(last, kkt.fun, jnp.maximum(kkt.violation, context.tol), here.rows)
    best = select(kkt.finite & candidate.beats(attempt.best), candidate, attempt.best)
    progress = progress_after(problem, attempt, here, kkt)
    ending = ending_after(context, attempt, point, here, kkt, best, progress, new, report)
    slope = here.gradient + here.vjp(new.point.y)
    jumps, ending = watch(context, attempt, here, kkt, slope, ending)

    steps, residuals = attempt.counters.steps, kkt.residuals
    x = (point.x * settings.scale.variables)[: problem.functions.x_layout.size]
    entry = History(kkt.fun, residuals.feasibility, residuals.stationarity, old.penalty, x)
    if context.watcher is not None:
        is_stopped = history.tell(context.watcher, steps, entry, attempt.arrived)
        ending = jnp.where(is_stopped, jnp.int32(Ending.MAX_STEPS), ending)
    goes_on = ending == Ending.RUNNING
    return Attempt(
        phase=jnp.where(goes_on, jnp.int32(Phase.STEP), jnp.int32(Phase.VERDICT)),
        point=select(_is_at_rest(attempt, ending, kkt, best), last, best.point),
        settings=settings,
        iterate=select(goes_on, new, old),
        best=best,
        progress=progress,
        counters=Counters(
            steps + (goes_on & report.moved).astype(jnp.int32),
            attempt.counters.counts + report.counts + context.cost_of_an_iteration,
            history.record(attempt.counters.history, steps, entry),
        ),
        arrived=goes_on & report.moved,
        ending=ending,
        memory=model and Memory.leaving(model, point.x, here, new.point),
        jumps=jumps,
    )


def _is_at_rest(attempt: Attempt, ending: Array, kkt: Assessment, best: Best) -> Array:
    """Whether the verdict is to be on the last point. Otherwise it is on the best one."""
    as_good = kkt.violation <= best.violation
    as_good &= (kkt.fun <= best.fun + kkt.margin) | kkt.may_be_noise
    at_rest = is_among(
        ending, Ending.CONVERGED, Ending.LEAST_VIOLATION, Ending.RESCALE, Ending.KINK
    )
    at_rest |= (ending == Ending.STALLED) & (as_good | attempt.settings.restoring)
    return kkt.finite & at_rest
