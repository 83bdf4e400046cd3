import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily import Status
from tests.problems import HS71, HS71_START, hs71, name_of, solve_from


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def square(x):
    return x @ x


# Restated from other solvers' bug reports: the objective, the start, the rest, and the ending.
REPORTED = {
    "bounds contradict a constraint": (
        square,
        [1, 2],
        {"ineq": lambda x: 2 - x[0], "eq": lambda x: x[0] + x[1] - 1, "bounds": (0, None)},
        Status.INFEASIBLE,
    ),
    "constant objective, no feasible point": (
        lambda x: 1,
        [-1.887, -0.64, -0.817],
        {"ineq": lambda x: [x[0] + x[1] + 3, 2 - x[1] - x[2]], "bounds": (-2, 2)},
        Status.INFEASIBLE,
    ),
    "objective falls without limit": (
        lambda x: -x[0] - x[1],
        [0, 0],
        {"ineq": lambda x: x[0] - x[1]},
        Status.UNBOUNDED,
    ),
    "start outside the bounds": (lambda x: (x - 1) ** 2, 10, {"bounds": (None, 0)}, [1.0]),
    "a fixed variable": (rosenbrock, [2, 2, 2], {"bounds": ([0, 0, 2], [10, 10, 2])}, [0.2070047]),
    "the start is the answer": (lambda x: -x[0], [1, 0], {"bounds": (-1, 1)}, [-1.0]),
    "one equality twice": (
        rosenbrock,
        [0, 0],
        {"eq": lambda x: [x[0] + x[1] - 10, x[0] * x[1] - 20, x[0] * x[1] - 20]},
        [19.372694, 246022.63],
    ),
    "a constraint gradient of zero": (
        square,
        [0, 0],
        {"eq": lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16},
        [16.0],
    ),
    "the start is a maximum": (
        lambda x: -(x[0] ** 2),
        [0, 0],
        {"ineq": lambda x: x @ x - 1},
        [-1.0],
    ),
    "infinite slope at the bounds": (
        lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
        [2500, 2500],
        {"eq": lambda x: x[0] + x[1] - 5000, "bounds": (0, 5000)},
        [-14.913839],
    ),
    "a variable of size 1e-12": (lambda x: 1e12 * x, 1e-12, {"bounds": (0.5e-12, 1.5e-12)}, [0.5]),
    "an infinite limit": (
        lambda x: 4 * x[0] ** 2 + 2 * x[0] * x[1] + 5 * x[1] ** 2 + 1.5 * x[0] - 2 * x[1],
        [0, 0],
        {
            "ineq": lambda x: [2 * x[1] - x[0] - 6, 2 - 2 * x[0] - x[1], x[0] - 20, x[1] - np.inf],
            "bounds": (0, None),
        },
        [4.371875],
    ),
    "infinite at the start, on a bound": (
        jnp.sum,
        [0, 0],
        {
            "ineq": lambda x: [
                1 / (x[0] + 0.1) - 0.5 - x[1],
                x[1] ** -2 - 0.5 - x[0],
                1 - 4 / (jnp.sum(x) + 0.1),
            ],
            "bounds": (0, None),
        },
        [1.544972],
    ),
}


@pytest.mark.parametrize("name", REPORTED)
@pytest.mark.parametrize(
    "way",
    ["host", *(pytest.param(way, marks=pytest.mark.slow) for way in ("native", "host batch"))],
)
@pytest.mark.slow
def test_a_problem_that_another_solver_got_wrong(name, way):
    f, start, rest, expected = REPORTED[name]
    solution, _ = solve_from(way, f, [start] * 2, **rest)
    if isinstance(expected, Status):
        assert solution.status == expected
    else:
        assert solution.success and np.isclose(solution.fun, expected, rtol=1e-6, atol=1e-6).any()


def test_infeasible_returns_the_least_violation_and_names_the_rows():
    solution = al.minimize(
        square, [5, 5], eq=lambda x: {"a": x[0] - 1, "b": [x[1], 3 * (x[0] - 2)]}
    )
    assert solution.status == Status.INFEASIBLE
    assert_allclose(solution.x, [1.9, 0], atol=1e-5)
    assert "eq['a'] = 0.9, eq['b'][1] = -0.3" in solution.message


def along_a_line(x, gap):
    return jnp.array([x[0] - x[1], x[1] - x[0] + gap])


def downhill(x, gap):
    return -jnp.sum(x)


def test_unbounded_only_along_feasible_points():
    unbounded = al.minimize(downhill, [0, 1], ineq=along_a_line, args=(0.0,))
    assert unbounded.status == Status.UNBOUNDED
    assert unbounded.fun < -1e6 and unbounded.residuals.feasibility <= 1e-8
    assert al.minimize(downhill, [0, 1], ineq=along_a_line, args=(1.0,)).status == Status.INFEASIBLE


@pytest.mark.parametrize("f", [lambda x: 1 / jnp.log(x), lambda x: x**-0.01], ids=["log", "power"])
@pytest.mark.slow
def test_a_function_that_only_nears_its_floor_is_not_unbounded(f, dtype):
    solution = al.minimize(f, 3.0, bounds=(2, None))
    assert solution.status != Status.UNBOUNDED and 0 < solution.fun < f(1e3)
    assert solution.success or "may have no minimum" in solution.message


def test_a_slow_fall_without_end_is_unbounded():
    assert al.minimize(lambda x: -jnp.log(x), 3.0, bounds=(2, None)).status == Status.UNBOUNDED


@pytest.mark.parametrize(
    "method", [al.PrimalDual(penalty=1e-3), al.PHR(penalty=1e-3)], ids=["PrimalDual", "PHR"]
)
def test_a_subproblem_that_is_unbounded_at_a_small_penalty(method):
    solution = al.minimize(
        lambda x: -(x[0] ** 4) + x[1] ** 2, [1.5, 1], eq=lambda x: x[0] - 1, method=method
    )
    assert solution.success
    assert_allclose([solution.fun, solution.multipliers.eq], [-1, 4], atol=1e-6)


def test_a_saddle_point_on_a_line_of_symmetry():
    solution = al.minimize(lambda x: x[0] * x[1], [1, 1], eq=lambda x: x @ x - 2)
    assert_allclose(solution.fun, -1, atol=1e-7)


def test_the_step_limit_keeps_progress():
    solution = al.minimize(hs71, HS71_START, **HS71, max_steps=5)
    assert (solution.status, solution.stats.steps, solution.success) == (Status.MAX_STEPS, 5, False)
    assert solution.residuals.feasibility < 1 and "max_steps" in solution.message


def entropy(x):
    return x[0] - 0.01 * jnp.log(x[0]) + x[1] ** 2


def root(x):
    return [x[0] - 9, jnp.sqrt(x[1] + 5) - 9]


def test_not_finite_at_a_trial_is_survived_and_at_the_start_is_named():
    assert_allclose(al.minimize(entropy, [5, 1], ineq=root).x, [0.01, 0], atol=1e-7)
    for start, culprit in (([-1, 0], "objective f"), ([1, -6], "ineq[1]")):
        solution = al.minimize(entropy, start, ineq=root)
        assert solution.status == Status.NOT_FINITE and culprit in solution.message


def test_a_start_where_only_a_derivative_is_undefined():
    solution = al.minimize(jnp.sum, [0, 0], ineq=lambda x: jnp.linalg.norm(x) - 1)
    assert_allclose(solution.fun, -np.sqrt(2), atol=1e-7)


@pytest.mark.parametrize(
    "method",
    [
        al.PrimalDual(),
        al.PHR(),
        al.PHR(inner=al.LBFGS()),
        al.PatternSearchNCP(),
        al.RegularizedNewton(),
    ],
    ids=["PrimalDual", "NewtonCG", "LBFGS", "PatternSearchNCP", "RegularizedNewton"],
)
def test_functions_are_never_evaluated_outside_the_bounds(method):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return (x[0] + 1) ** 2 + (x[1] - 9) ** 2 + x[2] ** 2

    lower, upper = np.array([0.1, -3, 0.7]), np.array([0.3, 1 / 3, 0.7])
    solution = al.minimize(
        f, [7, -8, 0], ineq=lambda x: jnp.sum(x) - 5, bounds=(lower, upper), method=method, tol=1e-6
    )
    assert_allclose(solution.x, [0.1, 1 / 3, 0.7], atol=1e-5)
    jax.effects_barrier()
    assert len(seen) > 3 and (lower <= np.array(seen)).all() and (np.array(seen) <= upper).all()


def test_traced_bounds_that_cross_are_no_success():
    assert not jax.jit(lambda low: al.minimize(square, jnp.ones(2), bounds=(low, 1.0)).success)(2.0)


@pytest.mark.parametrize("inner", [al.NewtonCG(), al.LBFGS(), al.PatternSearch()], ids=name_of)
@pytest.mark.slow
def test_a_bound_where_the_slope_vanishes_is_left(inner, dtype):
    """From the right, x⁴/4 - x³/3 is steep enough for a step to overshoot 1, and land on 0."""
    starts, method = np.linspace(1.5, 40, 30, dtype=dtype)[:, None], al.PHR(inner=inner)
    f = lambda x: jnp.sum(x**4 / 4 - x**3 / 3)
    found = al.multistart(f, starts, bounds=(0, None), method=method, tol=1e-4).solutions
    assert found.success.all()
    assert_allclose(found.x, 1, atol=1e-2)
