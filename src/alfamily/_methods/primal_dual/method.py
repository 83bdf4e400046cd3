"""A primal-dual augmented Lagrangian method with a barrier."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives
from ..._problem.arrays import all_finite, by_precision, epsilon, largest, scalar, select
from ..._problem.options import require_positive
from ..._problem.problem import Point, Problem
from ..interface import Counts, Method, Report, Start, State, Targets
from . import equations, line_search
from .equations import Merit, Subproblem, Variables
from .line_search import Search, longest_step

KEPS = 10.0
KSIG = 10.0
MU0 = 0.1
PEN = 1.0
MUFAC = 0.2
MUPOW = 1.5
MUSLOW = 0.5
SMIN = 1e-9
SMIN32 = 1e-4
SFLOOR32 = 1e-6
NM = 0.5
LIMIT = 100.0
D0 = 1e-2
DUP = 6.0
DDOWN = 0.3
DACC = 0.3
LM = 1.0
PUSH = 1e-2
REL = 0.1
Y0 = 1.0


class Damping(eqx.Module):
    shift: Array
    """δ, added to the Hessian's diagonal."""
    sufficient: Array
    """The last positive δ that gave a positive definite matrix."""
    decay: Array


class PrimalDualState(State):
    at: Variables
    subproblem: Subproblem
    damping: Damping
    reach: Array
    allowance: Array
    last_infeasibility: Array
    infeasibility_limit: Array
    previous_x: Array
    flat: Array
    """Whether the last step changed the merit function by no more than rounding."""
    retrying: Array

    @property
    def point(self) -> Point:
        return Point(self.at.x, self.at.y)

    @property
    def penalty(self) -> Array:
        return 1 / self.subproblem.softness


class PrimalDual(Method[PrimalDualState]):
    penalty: float = 100.0
    barrier: float = 0.1

    def __check_init__(self) -> None:
        require_positive("penalty", self.penalty)
        require_positive("barrier", self.barrier)

    def init(self, problem: Problem, start: Start) -> PrimalDualState:
        box, x, n_ineq = problem.box, start.point.x, problem.n_ineq
        barrier = MU0 * start.distance
        softness = jnp.minimum(1 / (PEN * self.penalty * start.caution), jnp.maximum(KSIG * barrier, _soft(x)) * jnp.where(start.distance < 1, 1, 1e9))
        slack = jnp.maximum(-start.rows[:n_ineq], PUSH * start.distance)
        y_ineq = jnp.maximum(start.point.y[:n_ineq], jnp.minimum(barrier / slack, Y0))
        y = jnp.concatenate([y_ineq, start.point.y[n_ineq:]])
        pressing = jnp.where(start.distance < 1, box.inward * start.lagrangian_gradient[None], 0)
        z = jnp.maximum(jnp.minimum(barrier / box.gaps(x), 1e3), jnp.where(box.gaps(x) < barrier, pressing, 0))
        infeasibility = largest(problem.violations(start.rows))
        return PrimalDualState(
            at=Variables(x, slack, y, jnp.where(box.walls, z, 0)),
            subproblem=Subproblem(y, softness, barrier),
            damping=Damping(scalar(0, x), scalar(D0, x), scalar(DDOWN, x)),
            reach=scalar(1, x),
            allowance=scalar(0, x),
            last_infeasibility=scalar(jnp.inf, x),
            infeasibility_limit=LIMIT * jnp.maximum(1, infeasibility),
            previous_x=x,
            flat=jnp.asarray(False),
            retrying=jnp.asarray(False),
        )

    def step(self, problem, state, here, targets):
        defined = all_finite(here.gradient + here.pull(state.at.y))
        state, exhausted = tighten(problem, state, here, targets)
        sub, at = state.subproblem, state.at
        newton = equations.newton(problem, sub, at, here, state.damping.shift)
        definite = newton.definite & all_finite(newton.direction.x)
        merit = Merit(problem, sub, at, here)
        rounding = merit.rounding()
        found = line_search.search(merit, newton, state.reach, state.allowance + rounding, state.infeasibility_limit)
        trial = found.trial
        tiny = largest((trial.to.x - at.x) / jnp.maximum(jnp.abs(at.x), 1e-8)) <= 10 * epsilon(at.x)
        hopeless = definite & ~trial.acceptable & (tiny | (state.reach < 1e-10))
        moved = definite & (trial.acceptable | hopeless)
        to = replace(trial.to, x=jnp.where(hopeless, at.x, trial.to.x), slack=jnp.where(hopeless, at.slack, trial.to.slack))
        new = advance(problem, sub, at, to, jnp.where(hopeless, 1, trial.length))
        flat = hopeless | (jnp.abs(found.slope) <= 0.1 * rounding) | tiny

        d = state.damping
        dx = newton.direction.x
        curvature = -found.slope / jnp.sum(dx * dx)
        lm = jnp.where(found.backtracked & (trial.length < LMT) & jnp.isfinite(curvature), LM * curvature / jnp.maximum(trial.length, 1e-12), 0)
        lower = jnp.where(found.backtracked, jnp.maximum(d.shift, jnp.minimum(lm, LMMAX)), d.shift * d.decay)
        eased = Damping(jnp.where(lower < 1e-14, 0, lower), jnp.where(d.shift > 0, d.shift, d.sufficient), jnp.where(found.backtracked, DDOWN, d.decay * DACC))
        raised = Damping(jnp.maximum(DUP * d.shift, jnp.where(d.shift < d.sufficient / 20, d.sufficient / 3, d.sufficient)), d.sufficient, scalar(DDOWN, dx))
        too_far = definite & (trial.infeasibility > state.infeasibility_limit) | (moved & (trial.infeasibility > 0.1 * state.infeasibility_limit))
        accepted = replace(
            state, at=new, damping=eased, reach=scalar(1, dx), previous_x=at.x, flat=flat, retrying=jnp.asarray(False),
            allowance=NM * jnp.maximum(0, state.allowance - trial.merit_change) * ~hopeless,
        )
        astray = trial.infeasibility > 0.1 * state.infeasibility_limit
        accepted = select(astray & ~hopeless, replace(accepted, subproblem=replace(sub, softness=jnp.maximum(sub.softness / 10, _floor(dx))), infeasibility_limit=LIMIT * trial.infeasibility, allowance=scalar(0, dx)), accepted)
        retry = replace(state, damping=select(definite, d, raised), reach=jnp.where(definite, state.reach * RETRY, state.reach), retrying=jnp.asarray(True))
        back = replace(state, at=replace(at, x=(at.x + state.previous_x) / 2), retrying=jnp.asarray(True))
        stalled = exhausted | (d.shift > 1e20) | (~defined & jnp.all(at.x == back.at.x))
        return select(defined, select(moved, accepted, retry), back), Report(moved | ~defined, stalled, Counts.of(values=line_search.TRIALS))


LMT = 1.0
LMMAX = 1e8
RETRY = 0.1


def _soft(x):
    return by_precision(x, double=SMIN, single=SMIN32)


def _floor(x):
    return by_precision(x, double=1e-13, single=SFLOOR32)


def advance(problem, sub, at, to, length):
    n_ineq, box = problem.n_ineq, problem.box
    dual_length = longest_step(sub.barrier, (jnp.where(box.walls, at.z, 1), to.z), (at.y[:n_ineq], to.y[:n_ineq]))
    y = at.y + jnp.where(problem.is_ineq, dual_length, length) * to.y
    z = at.z + dual_length * to.z

    def near(z, gap):
        central = sub.barrier / gap
        return jnp.clip(z, central / 1e10, central * 1e10)

    y = jnp.concatenate([near(y[:n_ineq], to.slack), y[n_ineq:]])
    return Variables(to.x, to.slack, y, jnp.where(box.walls, near(z, box.gaps(to.x)), 0))


def tighten(problem, state, here, targets):
    sub, at = state.subproblem, state.at
    error = equations.error(problem, sub, at, here)
    infeasibility = largest(here.rows + equations.padded(problem, at.slack))
    feasible = jnp.all(jnp.abs(problem.violations(here.rows)) <= targets.feasibility)
    solved = ~state.retrying & (state.flat | (error <= KEPS * sub.barrier) | (error <= REL * jnp.minimum(infeasibility, 1)))
    slow = (infeasibility > 0.25 * state.last_infeasibility) & ~feasible
    least = jnp.minimum(sub.barrier, targets.complementarity / 11)
    fast = jnp.minimum(MUFAC * sub.barrier, sub.barrier**MUPOW)
    barrier = jnp.maximum(least, jnp.where((infeasibility <= KEPS * sub.barrier) | state.flat, fast, MUSLOW * sub.barrier))
    softness = jnp.minimum(jnp.where(slow, sub.softness / 10, sub.softness), jnp.maximum(KSIG * barrier, _soft(at.x)))
    softness = jnp.maximum(softness, _floor(at.x))
    tighter = replace(state, subproblem=Subproblem(at.y, softness, barrier), last_infeasibility=infeasibility, allowance=scalar(0, at.x))
    exhausted = solved & slow & (sub.softness <= _floor(at.x))
    return select(solved, tighter, state), exhausted
