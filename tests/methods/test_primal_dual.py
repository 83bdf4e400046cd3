"""Each stage of a step, by itself."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from alfamily._linalg.dense import Dense
from alfamily._methods.interface import Targets
from alfamily._methods.primal_dual import equations, line_search, schedule
from alfamily._methods.primal_dual.equations import Merit, Subproblem, Variables
from alfamily._methods.primal_dual.inertia import InertiaCorrection
from alfamily._problem.problem import Point
from tests.problems import flat_problem

PROBLEM = flat_problem(
    lambda x: jnp.sum(jnp.exp(x)),
    lambda x: jnp.array([x @ x - 2, x[0] * x[1] - 0.2]),
    2,
    1,
    1,
    bounds=(0, 3),
)
SUB = Subproblem(jnp.array([0.3, -0.2]), jnp.asarray(0.1), jnp.asarray(0.05))
AT = Variables(
    jnp.array([0.5, 0.7]),
    jnp.array([1.1]),
    jnp.array([0.4, 0.1]),
    jnp.array([[0.2, 0.3], [0.1, 0.05]]),
)
HERE = Dense().differentiate(PROBLEM, Point(AT.x, AT.y), second_order=True)
SYSTEM = equations.system(PROBLEM, SUB, AT, HERE, jnp.zeros(2))
NEWTON = equations.newton(PROBLEM, SUB, AT, HERE, SYSTEM)


def test_the_direction_is_newtons_on_the_stated_equations():
    def residuals(v):
        return jnp.concatenate(
            [
                jax.grad(PROBLEM.lagrangian)(v.x, v.y) - v.z[0] + v.z[1],
                PROBLEM.values(v.x)[1] + jnp.append(v.slack, 0) - 0.1 * (v.y - SUB.estimate),
                jnp.concatenate([v.slack * v.y[:1], v.x * v.z[0], (3 - v.x) * v.z[1]]) - 0.05,
            ]
        )

    value, change = jax.jvp(residuals, (AT,), (NEWTON.direction,))
    assert NEWTON.definite
    assert_allclose(change, -value, atol=1e-12)
    assert_allclose(equations.error(PROBLEM, SUB, AT, HERE), np.abs(value).max())


def test_the_merit_functions_slope_is_its_derivative():
    merit, direction = Merit(PROBLEM, SUB, AT, HERE), NEWTON.direction

    def along(length):
        x = AT.x + length * direction.x
        return merit.change(x, AT.slack + length * direction.slack, *PROBLEM.values(x))

    assert along(0.0) == 0 and merit.slope(direction) < 0
    assert_allclose(merit.slope(direction), jax.grad(along)(0.0))


def test_the_best_slack_minimises_the_merit_function():
    best = equations.best_slack(PROBLEM, SUB, HERE.rows)
    slope = jax.grad(
        lambda s: Merit(PROBLEM, SUB, AT, HERE).change(AT.x, s, HERE.objective, HERE.rows)
    )(best)
    assert_allclose(slope, 0, atol=1e-12)


def test_a_trial_stays_inside_and_goes_down():
    trial = line_search.try_step(Merit(PROBLEM, SUB, AT, HERE), NEWTON, jnp.asarray(0.5))
    new = line_search.advance(PROBLEM, SUB.barrier, AT, trial)
    assert trial.decreases(0) and all((a > 0).all() for a in (new.x, new.slack, new.y[:1], new.z))


def test_the_longest_step_uses_most_of_the_way_to_the_boundary_but_not_all():
    random = np.random.default_rng(0)
    for barrier in (1.0, 1e-3, 1e-20):
        value, change = random.uniform(0.1, 3, 20), random.normal(size=20)
        left = 1 + line_search.longest_step(jnp.asarray(barrier), (value, change)) * change / value
        assert 0 < left.min() < min(0.1, 10 * barrier + 1e-12)


def test_the_barrier_falls_superlinearly_until_it_is_under_the_tolerance():
    targets, barriers = Targets(None, None, None, jnp.asarray(1e-14), False), [jnp.asarray(0.1)]
    while barriers[-1] > 1e-14:
        barriers.append(schedule.lower_barrier(barriers[-1], True, targets))
    ratios = np.divide(barriers[1:], barriers[:-1])
    assert len(ratios) < 10 and np.all(np.diff(ratios[:-1]) < 0) and barriers[-1] > 1e-16


def test_the_inertia_correction_rises_after_a_failure_and_decays_after_full_steps():
    raised = InertiaCorrection.none(jnp.ones(())).raised(10.0)
    assert 0 < raised.delta < raised.raised(10.0).delta
    assert raised.after_step(False, 50.0).delta < raised.delta < raised.after_step(True, 50.0).delta
