"""A solve as a state machine, which asks for derivatives at a point and is told them.

    state = init(context, guess)
    while (phase := state.attempt.phase) != Phase.DONE:
        state = advance(context, state, phase, evaluate(context, state.attempt, phase))

Each time round is an iteration. An attempt scales the problem in two iterations, takes the method's
steps, polishes its point, and ends with a verdict. Most solves need one; `restarts` begins others.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.jaxpr.precision import full_precision
from .._linalg.interface import Derivatives
from .._methods.interface import Start
from .._problem.arrays import scalar, select, when
from .._problem.counts import Counts
from .._problem.problem import Point, Scale
from . import history, sets
from .attempt import Attempt, Best, Counters, Ending, Phase, Progress, Settings
from .context import Context, Guess
from .kinks.jumps import Jumps
from .quasi_newton import Memory
from .restarts.restart import Restart
from .restarts.rules import next_restart
from .scaling import units
from .scaling.units import Sizes
from .semi_infinite import nodes
from .status import Status
from .step import step
from .termination.kkt_test import assess
from .termination.outcome import Outcome
from .termination.polish import Polish, polished
from .termination.verdict import verdict

ASKEW = 1e-2  # of the way to the nearby point: too little to spoil a good start


class Record(NamedTuple):
    """What a solve keeps from attempt to attempt. The steps never touch it."""

    restart: Restart
    sizes: Sizes
    outcome: Outcome
    """The best of the attempts so far."""
    polish: Polish


class State(NamedTuple):
    attempt: Attempt
    record: Record


@full_precision()
def init(context: Context, guess: Guess) -> State:
    entries = history.empty(context.history_length, guess.point.x)
    guess = sets.lifted(context.problem, guess)
    restart, (x, y) = Restart.first(context, guess), (guess.point.x, guess.point.y)
    zero, unscaled = scalar(0, x), Scale.none(guess.point)
    iterate = jax.eval_shape(
        lambda: context.method.init(context.problem, Start(guess.point, y, x, zero, zero))
    )
    attempt = Attempt(
        phase=jnp.int32(Phase.SCALE_VARIABLES),
        point=_first_point(context, restart),
        settings=_settings(restart, unscaled, jnp.int32(0)),
        iterate=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), iterate),
        best=Best(guess.point, zero, zero, y),
        progress=Progress.at_start(x),
        counters=Counters(jnp.int32(0), Counts.of(), entries),
        arrived=jnp.asarray(True),
        ending=jnp.int32(Ending.RUNNING),
        memory=guess.model and Memory.of(guess.model, x),
        jumps=Jumps.none(x) if context.watches_for_jumps else None,
    )
    outcome = Outcome.none(
        context, attempt.point, unscaled, nodes.no_peaks(context, x), restart.held
    )
    return State(
        attempt, Record(restart, Sizes(x, x, zero, y, y, x), outcome, Polish.not_begun(guess.point))
    )


@full_precision()
def evaluate(
    context: Context, attempt: Attempt, phase: Phase | Array, second_order: bool = True
) -> Derivatives:
    """The derivatives that a phase asks for.

    Scaling uses no second derivatives, but leaving them out costs a compilation.
    """
    point = select(phase == Phase.STEP, attempt.iterate.point, attempt.point)
    return context.differentiate(attempt.settings.problem(context), point, second_order)


@full_precision()
def advance(context: Context, state: State, phase: Phase, here: Derivatives) -> State:
    attempt, record = state
    if phase == Phase.STEP:
        return State(step(context, attempt, here), record)
    if phase == Phase.VERDICT:
        return conclude(context, polish(context, state, here), here)
    act = _scale_variables if phase == Phase.SCALE_VARIABLES else _scale_functions
    return act(context, attempt.counting(context.cost_of_an_iteration), record, here)


def _scale_variables(
    context: Context, attempt: Attempt, record: Record, here: Derivatives
) -> State:
    restart, problem = record.restart, context.problem.holding(record.restart.held)
    # New nodes restart at the same answer again and again, and at the corner of a set all that
    # could show a size is zero. So with either, no unit may shrink.
    keeps_units = bool(restart.nodes) or problem.functions.lifting.has_sets
    least = select(
        keeps_units & (restart.attempts > 0) & (restart.refusals == 0), record.sizes.lengths, 0
    )
    least = jnp.minimum(least, 1)
    sizes = units.sizes_at_start(
        problem, attempt.point, here, restart.distance, least, restart.longest
    )
    nearby = Point(units.nearby(problem.box, sizes, restart.distance), attempt.point.y)
    attempt = replace(attempt, phase=jnp.int32(Phase.SCALE_FUNCTIONS), point=nearby)
    return State(attempt, record._replace(sizes=sizes))


def _scale_functions(
    context: Context, attempt: Attempt, record: Record, nearby: Derivatives
) -> State:
    """It also starts the method."""
    restart, sizes = record.restart, record.sizes
    own = units.chosen_scale(context.problem, sizes, nearby)
    own = replace(own, rows=restart.row_factor * own.rows)
    restoring = units.for_restoring(own, context.problem.violations(sizes.rows))
    scale = select(restart.restoring, restoring, own)
    first_scale = select(restart.attempts == 0, own, attempt.settings.sizes)
    first_scale = select(restart.refusals > 0, units.finer(first_scale, own), first_scale)
    settings = replace(attempt.settings, scale=scale, sizes=first_scale)

    x = sizes.x
    if context.problem.hessian == "gauss_newton":
        # Steps that kept a problem's symmetry could end at a saddle point, which JᵀJ does not show.
        x += jnp.where(restart.distance == 1, ASKEW, 0) * (attempt.point.x - x)
    settings, x, rows = sets.started(context.problem, settings, restart, x, sizes.rows)
    point = scale.from_user(Point(x, restart.start.y))
    slope = sizes.lagrangian_gradient * scale.objective * scale.variables
    rows, is_warm = rows * scale.rows, (restart.attempts == 0) & (restart.distance < 1)
    start = Start(point, rows, slope, restart.distance, restart.penalty_factor, is_warm)
    unknown = scalar(jnp.inf, point.x)
    attempt = Attempt(
        phase=jnp.int32(Phase.STEP),
        point=point,
        settings=settings,
        iterate=context.method.init(settings.problem(context), start),
        best=Best(point, unknown, unknown, rows),
        progress=Progress.at_start(point.x),
        counters=attempt.counters,
        arrived=jnp.asarray(True),
        ending=jnp.int32(Ending.RUNNING),
        memory=attempt.memory
        and Memory.of(attempt.memory.model.rescaled(scale.variables, scale.objective), point.x),
        jumps=attempt.jumps and Jumps.none(point.x),
    )
    return State(attempt, record)


@full_precision()
def polish(context: Context, state: State, here: Derivatives) -> State:
    """The first part of the verdict's phase, which repeats until the polish is over."""
    attempt, record = state.attempt.counting(context.cost_of_an_iteration), state.record
    settings, curved = attempt.settings, _for_a_verdict(context, attempt, here)[1]
    kkt = assess(settings.problem(context), settings.sizes, attempt.point, curved, context.tol)
    new, point = polished(context, attempt, record.restart, record.polish, curved, kkt)
    return State(replace(attempt, point=point), record._replace(polish=new))


@full_precision()
def conclude(context: Context, state: State, here: Derivatives) -> State:
    """The second part, with the same derivatives."""
    return when(state.record.polish.is_over, lambda _: _end_attempt(context, *state, here), state)


def _for_a_verdict(
    context: Context, attempt: Attempt, here: Derivatives
) -> tuple[Derivatives, Derivatives]:
    """Without any model of the Hessian, and with it."""
    here = context.algebra.for_a_verdict(attempt.settings.problem(context), attempt.point, here)
    return here, here if attempt.memory is None else here.with_model(attempt.memory.model)


def _end_attempt(context: Context, attempt: Attempt, record: Record, here: Derivatives) -> State:
    earlier, (here, curved) = record.outcome, _for_a_verdict(context, attempt, here)
    outcome, findings = verdict(
        context, attempt, here, curved, record.polish, earlier, record.restart
    )
    restart = next_restart(context, record.restart, outcome, findings, earlier.fun)
    best = select(record.restart.attempts == 0, outcome, earlier.or_better(outcome, context.tol))
    if not context.rounds_kinks:  # the solve ends at any kink, to be done again with it rounded off
        best = replace(best, is_on_kink=outcome.is_on_kink)
    is_paused = context.interrupt == Ending.MAX_STEPS
    best = replace(best, status=jnp.where(is_paused, jnp.int32(Status.MAX_STEPS), best.status))
    goes_on = restart.goes_on & ~is_paused
    attempt = select(record.polish.is_answer, _with_last_entry(context, attempt, outcome), attempt)
    attempt = replace(
        attempt.counting(findings.descent.counts),
        phase=jnp.where(goes_on, jnp.int32(Phase.SCALE_VARIABLES), jnp.int32(Phase.DONE)),
        point=_first_point(context, restart),
        settings=_settings(restart, attempt.settings.sizes, attempt.counters.steps),
        memory=attempt.memory and _handed_on(attempt, attempt.memory, restart, findings.is_refused),
    )
    return State(attempt, Record(restart, record.sizes, best, Polish.not_begun(attempt.point)))


def _with_last_entry(context: Context, attempt: Attempt, outcome: Outcome) -> Attempt:
    """The polish counts as a part of the last step."""
    counters, residuals = attempt.counters, outcome.residuals
    x = outcome.point.x[: context.problem.functions.x_layout.size]
    entry = history.History(
        outcome.fun, residuals.feasibility, residuals.stationarity, attempt.iterate.penalty, x
    )
    entries = history.record(counters.history, counters.steps, entry)
    return replace(attempt, counters=replace(counters, history=entries))


def _handed_on(attempt: Attempt, memory: Memory, restart: Restart, is_refused: Array) -> Memory:
    """The model in the user's units, unless it may have misled this attempt, or would the next."""
    settings = attempt.settings
    is_sound = (attempt.ending != Ending.STALLED) & (attempt.ending != Ending.DIVERGED)
    is_sound &= ~is_refused & ~settings.restoring & ~(restart.goes_on & restart.restoring)
    model = memory.model.rescaled(1 / settings.scale.variables, 1 / settings.scale.objective)
    return memory._replace(model=select(is_sound, model, model.blank()))


def _first_point(context: Context, restart: Restart) -> Point:
    box = context.problem.holding(restart.held).box
    return units.first_point(box, restart.start, restart.distance)


def _settings(restart: Restart, sizes: Scale, steps: Array) -> Settings:
    """An attempt starts in the user's units, until it has found its own."""
    return Settings(
        scale=Scale.none(restart.start),
        sizes=sizes,
        nodes=restart.nodes,
        tol=restart.tol,
        restoring=restart.restoring,
        guards_divergence=restart.guards_divergence,
        last_step=steps + restart.steps_to_rescale,
        smoothing=restart.smoothing,
        row_limits=restart.pairs and jnp.zeros_like(restart.start.y),
        held=restart.held,
    )
