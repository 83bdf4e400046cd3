"""A primal-dual augmented Lagrangian method with a barrier. Its equations are in `equations.py`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import all_finite, joined, largest, scalar, select
from ..._problem.counts import Counts
from ..._problem.options import require_positive
from ..._problem.problem import Point, Problem
from ..._problem.struct import Struct
from ..interface import Method, Report, Start, Targets
from . import equations, levenberg, many_rows, schedule, sets
from .equations import Merit, Newton, Subproblem, Variables
from .inertia import InertiaCorrection, curvature_along
from .line_search import Trial, advance, shown_noise, try_step
from .many_rows import Funnel

FIRST_SLACK = 1e-2  # IPOPT's `slack_bound_push`
WARM_PUSH = 1e-3  # IPOPT's `warm_start_bound_push`
LARGEST_FIRST_MULTIPLIER = 0.1  # μ/slack would be huge for a violated inequality
MEMORY = 0.5  # the part of each decrease in the merit function that later steps may give back
NOISE_MARGIN = 4.0  # times one sample of the noise, which may be a small one
SHORTEST_STEP = 1e-9  # below this only the multipliers move
LARGEST_DELTA = 1e20  # IPOPT's `max_hessian_perturbation`


class PrimalDualState(Struct):
    at: Variables
    subproblem: Subproblem
    inertia: InertiaCorrection
    step_length: Array
    """The part of the Newton step that the next trial takes."""
    nonmonotone_slack: Array
    """The rise in the merit function that the next trial may make."""
    noise: Array
    """The rounding error inside the functions, as far as the trials have shown it."""
    last_infeasibility: Array
    """The infeasibility when the last subproblem was solved."""
    previous_x: Array
    is_flat: Array
    """Whether the last step could gain no more than rounding."""
    is_retry: Array
    funnel: Funnel | None = None
    """For a problem with many rows."""

    @staticmethod
    def first(at: Variables, sub: Subproblem) -> "PrimalDualState":
        return PrimalDualState(
            at=at,
            subproblem=sub,
            inertia=InertiaCorrection.none(at.x),
            step_length=scalar(1, at.x),
            nonmonotone_slack=scalar(0, at.x),
            noise=scalar(0, at.x),
            last_infeasibility=scalar(jnp.inf, at.x),
            previous_x=at.x,
            is_flat=jnp.asarray(False),
            is_retry=jnp.asarray(False),
        )

    @property
    def point(self) -> Point:
        return Point(self.at.x, self.at.y)

    @property
    def penalty(self) -> Array:
        return 1 / self.subproblem.sigma


class PrimalDual(Method[PrimalDualState]):
    """The default method: Newton steps in x and the multipliers together.

    It converges like an interior-point method, while the penalty keeps redundant and degenerate
    constraints harmless. It builds on the method of Armand and Omheni
    (doi:10.1007/s10957-017-1071-x), with IPOPT's rules for the barrier and the bounds.

    Args:
        penalty: The first penalty, on the scaled problem.
        barrier: The first weight of the barrier on slacks and bounds, likewise.
    """

    penalty: float = 10.0
    barrier: float = 0.1

    def __check_init__(self) -> None:
        require_positive("penalty", self.penalty)
        require_positive("barrier", self.barrier)

    @property
    def has_barrier(self) -> bool:
        return True

    @property
    def complementarity_margin(self) -> float:
        # The barrier keeps x about √complementarity away from a weakly active constraint.
        return 10.0

    def init(self, problem: Problem, start: Start) -> PrimalDualState:
        x, barrier = start.point.x, self.barrier * start.distance
        plain = 1 / (self.penalty * start.penalty_factor)
        # Good multipliers bear a high penalty, which keeps the rows from lagging behind μ.
        higher = many_rows.penalty_factor(problem) / jnp.where(
            start.is_warm_start, start.distance, 1
        )
        plain, sigma = (
            jnp.clip(each, schedule.least_sigma(x), schedule.sigma_for(barrier, 1))
            for each in (plain, plain / higher)
        )
        plain, sigma = sets.first_sigma(problem, plain), sets.first_sigma(problem, sigma)
        at = first_variables(problem, start, barrier)
        return replace(
            PrimalDualState.first(at, Subproblem(at.y, sigma, barrier)),
            funnel=Funnel.first(plain) if problem.has_many_rows else None,
        )

    def step(
        self, problem: Problem, state: PrimalDualState, here: Derivatives, targets: Targets
    ) -> tuple[PrimalDualState, Report]:
        state = tighten(problem, state, here, targets)
        delta = state.inertia.diagonal(levenberg.curvatures(problem, here))
        return newton_step(problem, state, here, delta)[:2]


def newton_step(
    problem: Problem, state: PrimalDualState, here: Derivatives, delta: Array
) -> tuple[PrimalDualState, Report, Newton]:
    """One trial on the state's subproblem, and the direction that it was along."""
    at = state.at
    system = equations.system(problem, state.subproblem, at, here, delta)
    newton = equations.newton(problem, state.subproblem, at, here, system)
    merit = Merit(problem, state.subproblem, at, here)
    trial = try_step(merit, newton, state.step_length)

    is_definite = newton.definite & jnp.isfinite(trial.slope)
    rounding = merit.rounding()
    is_accepted = is_definite & trial.decreases(state.nonmonotone_slack + rounding + state.noise)
    if state.funnel is not None:
        is_rejected = is_definite & ~is_accepted
        is_in_funnel, funnel = state.funnel.accepts(merit, newton.direction, trial, is_rejected)
        state, is_accepted = replace(state, funnel=funnel), is_accepted | is_in_funnel
    is_accepted |= is_definite & (state.step_length == 0)
    curvature = here.if_wanted(
        lambda: state.step_length < 1, lambda: curvature_along(here, newton.direction.x)
    )
    accepted = accept(merit, state, trial, curvature, rounding)
    retried = retry(state, trial, is_definite, largest(here.hessian_row_norms()))
    noise = shown_noise(merit, trial)
    retried = select(is_definite & (noise > 0), past_noise(state, noise), retried)
    if state.funnel is not None:
        accepted = replace(accepted, subproblem=many_rows.unjammed(merit, trial))
    is_accurate: Array | bool = True
    if levenberg.applies(problem):
        is_too_far = is_definite & levenberg.is_too_far(merit, newton.direction, trial)
        inertia = levenberg.damped(state.inertia, merit, newton.direction, trial)
        damped = replace(state, inertia=inertia, is_retry=jnp.asarray(True))
        is_accepted, retried = is_accepted & ~is_too_far, select(is_too_far, damped, retried)
        is_accurate = is_accepted  # only a step that is taken shows what is left to gain
    new = select(is_accepted, accepted, retried)
    new = reset_penalty(problem, new, largest(merit.residual))

    # The trial saw values only. If a derivative turns out not to be finite, go half way back.
    is_defined = all_finite(here.gradient + here.vjp(at.y))
    halfway = replace(
        state, at=replace(at, x=(at.x + state.previous_x) / 2), is_retry=jnp.asarray(True)
    )
    stalled = ~(state.inertia.delta < LARGEST_DELTA)
    report = Report(is_accepted | ~is_defined, stalled, Counts.of(values=2), is_accurate)
    return select(is_defined, new, halfway), report, newton


def first_variables(problem: Problem, start: Start, barrier: Array) -> Variables:
    """Central slacks and multipliers, except where a warm start shows a constraint to be active.

    A warm start moves off its constraints by as much as it is in error, or it would jam against
    those that it has to leave.
    """
    box, x, n_ineq, slope = problem.box, start.point.x, problem.n_ineq, start.lagrangian_gradient
    y = sets.first_multipliers(problem, start.point.y, start.distance)
    error = largest(problem.violations(start.rows), box.clip(x - slope) - x)
    push = jnp.where(start.is_warm_start & (error > 0), jnp.minimum(error, WARM_PUSH), 0)
    slack = jnp.maximum(-start.rows[:n_ineq], jnp.maximum(FIRST_SLACK * start.distance, push))
    y_ineq = jnp.maximum(y[:n_ineq], jnp.minimum(barrier / slack, LARGEST_FIRST_MULTIPLIER))
    is_active = (start.distance < 1) & (box.gaps(x) < jnp.maximum(barrier, push))
    pressing = jnp.where(is_active, box.inward * slope[None], 0)
    x = jnp.where(push > 0, box.push_inside(x, jnp.ones_like(x), push), x)
    z = jnp.where(box.finite, jnp.maximum(jnp.minimum(barrier / box.gaps(x), 1e3), pressing), 0)
    return Variables(x, slack, joined(y_ineq, y[n_ineq:]), z)


def tighten(
    problem: Problem, state: PrimalDualState, here: Derivatives, targets: Targets
) -> PrimalDualState:
    """If the subproblem is solved, take y as the estimate and lower μ and σ."""
    sub, at = state.subproblem, state.at
    residual = here.rows + equations.padded(problem, at.slack)
    infeasibility = largest(residual)
    error = equations.error(problem, sub, at, here)
    terms = largest(here.gradient, at.y)
    is_solved = (schedule.is_solved(sub, error) | state.is_flat) & ~state.is_retry

    keeps_up = state.is_flat | (infeasibility <= schedule.SOLVED_WITHIN * sub.barrier)
    barrier = schedule.lower_barrier(sub.barrier, keeps_up, targets)
    is_slow = infeasibility > schedule.WANTED_FALL * state.last_infeasibility
    is_feasible = jnp.all(jnp.abs(problem.violations(here.rows)) <= targets.feasibility)
    if problem.has_many_rows:
        least = many_rows.least_barrier(problem, sub.barrier, at.y, residual)
        barrier = jnp.where(is_feasible, barrier, jnp.maximum(barrier, least))
    is_slow &= ~is_feasible
    sigma = jnp.where(is_slow, schedule.higher_penalty(sub.sigma), sub.sigma)
    sigma = jnp.minimum(sigma, schedule.sigma_for(barrier, terms))
    sigma = jnp.where(is_feasible, schedule.relaxed(sigma, terms), sigma)
    tighter = replace(
        state,
        subproblem=Subproblem(jnp.where(targets.feasibility_only, 0, at.y), sigma, barrier),
        last_infeasibility=infeasibility,
        nonmonotone_slack=scalar(0, barrier),
    )
    return select(is_solved, tighter, state)


def accept(
    merit: Merit, state: PrimalDualState, trial: Trial, curvature: Array, rounding: Array
) -> PrimalDualState:
    problem, sub = merit.problem, state.subproblem
    is_flat = jnp.abs(trial.slope) <= rounding / 10
    # A merit function that is straight along the whole step may well fall for ever.
    is_straight = ~is_flat & (state.step_length >= 1) & (jnp.abs(trial.achieved - 1) < 1e-3)
    return replace(
        state,
        at=advance(problem, sub.barrier, state.at, trial),
        inertia=state.inertia.after_step(
            state.step_length < 1, (curvature + state.inertia.delta) / trial.length
        ),
        step_length=jnp.where(is_straight, 10 * jnp.maximum(trial.length, 0.1), 1),
        nonmonotone_slack=jnp.where(
            is_flat, 0, MEMORY * jnp.maximum(0, state.nonmonotone_slack - trial.merit_change)
        ),
        noise=jnp.where(jnp.abs(trial.slope) < state.noise, MEMORY * state.noise, 0),
        previous_x=state.at.x,
        is_flat=is_flat,
        is_retry=jnp.asarray(False),
    )


def reset_penalty(
    problem: Problem, state: PrimalDualState, infeasibility: Array
) -> PrimalDualState:
    """Go on with the plain penalty and no multipliers, if the huge one has done harm."""
    if (funnel := state.funnel) is None:
        return state
    sub, y = state.subproblem, jnp.where(problem.is_ineq, state.at.y, 0)
    reset = replace(
        state,
        at=replace(state.at, y=y),
        subproblem=Subproblem(y, funnel.sigma, sub.barrier),
        inertia=InertiaCorrection.none(y),
        step_length=scalar(1, y),
        nonmonotone_slack=scalar(0, y),
        funnel=funnel._replace(sigma=scalar(0, y)),
    )
    return select(funnel.needs_reset(sub, state.inertia.delta, infeasibility), reset, state)


def retry(
    state: PrimalDualState, trial: Trial, is_definite: Array, hessian_size: Array
) -> PrimalDualState:
    """Stay, and take a shorter step next, or a larger δ if the matrix was not definite."""
    shorter = jnp.where(state.step_length > 1, 1, state.step_length * trial.shortening())
    raised = state.inertia.raised(hessian_size)
    return replace(
        state,
        inertia=select(is_definite, state.inertia, raised),
        step_length=jnp.where(
            is_definite, jnp.where(shorter < SHORTEST_STEP, 0, shorter), state.step_length
        ),
        is_retry=jnp.asarray(True),
    )


def past_noise(state: PrimalDualState, noise: Array) -> PrimalDualState:
    """The values cannot judge Newton's step, so try it again, whole, and allow for their noise."""
    return replace(
        state,
        inertia=InertiaCorrection.none(state.noise),
        step_length=scalar(1, state.noise),
        noise=NOISE_MARGIN * noise,
        is_retry=jnp.asarray(True),
    )
