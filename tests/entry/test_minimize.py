import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import (
    HS71,
    HS71_FUN,
    HS71_START,
    HS71_X,
    HS71_Y,
    hs71,
    output_of,
    project_on_ball,
    python,
)


def test_hock_schittkowski_71_with_its_multipliers():
    solution = al.minimize(hs71, HS71_START, **HS71)
    assert solution.success and solution.status == al.Status.CONVERGED
    assert_allclose(solution.x, HS71_X, atol=1e-6)
    assert_allclose(solution.fun, HS71_FUN, atol=1e-6)
    for kind, expected in HS71_Y.items():
        assert_allclose(getattr(solution.multipliers, kind), expected, atol=1e-6)
    assert solution.residuals.feasibility <= 1e-8 and solution.stats.steps < 20
    assert "CONVERGED" in repr(solution) and "17.01401" in repr(solution)


def test_hock_schittkowski_35_with_its_multiplier():
    def f(x):
        return (
            9 - jnp.array([8, 6, 4.0]) @ x + x @ jnp.array([[2, 1, 1], [1, 2, 0], [1, 0, 1.0]]) @ x
        )

    solution = al.minimize(
        f, [0.5] * 3, ineq=lambda x: x[0] + x[1] + 2 * x[2] - 3, bounds=(0, None)
    )
    assert_allclose(solution.x, [4 / 3, 7 / 9, 4 / 9], atol=1e-6)
    assert_allclose([solution.fun, solution.multipliers.ineq], [1 / 9, 2 / 9], atol=1e-6)


@pytest.mark.parametrize(
    "start", [[1, 5, 5, 1], (1.0, 5, 5, 1), np.array([1, 5, 5, 1]), jnp.array([1, 5, 5, 1])]
)
def test_lists_and_integers_give_the_same_answer(start):
    clean = al.minimize(hs71, HS71_START, **HS71)
    assert_allclose(
        al.minimize(hs71, start, **HS71 | {"bounds": ([1] * 4, np.full(4, 5))}).x,
        clean.x,
        rtol=1e-12,
    )


def test_a_column_with_bounds_given_as_a_vector():
    solution = al.minimize(lambda x: x.T @ x, np.ones((2, 1)), bounds=([1, -1], [2, None]))
    assert_allclose(solution.x, [[1], [0]], atol=1e-6)


def test_pytrees_everywhere():
    solution = al.minimize(
        lambda p, data: jnp.sum((p["w"] - data["w"]) ** 2) + (p["b"] - data["b"]) ** 2,
        {"w": jnp.zeros((2, 2)), "b": 0, "none": jnp.zeros(0)},
        ineq=lambda p, data: {"cap": p["b"] - 1, "empty": p["none"]},
        eq=lambda p, data: [jnp.trace(p["w"])],
        bounds=(None, {"w": 2.5, "b": None, "none": None}),
        args={"w": jnp.array([[1.0, 2], [3, 4]]), "b": 3.0},
    )
    assert_allclose(solution.x["w"], [[-1.5, 2], [2.5, 1.5]], atol=1e-6)
    assert_allclose(solution.multipliers.ineq["cap"], 4, atol=1e-6)
    assert_allclose(solution.multipliers.eq, [5], atol=1e-6)
    assert_allclose(solution.multipliers.upper["w"], [[0, 0], [1, 0]], atol=1e-6)


class Model(eqx.Module):
    weight: jax.Array
    activation: object
    order: jax.Array
    power: int = 2


def test_an_equinox_module_keeps_its_other_leaves():
    def loss(model):
        return jnp.sum(
            (model.activation(model.weight[model.order]) - jnp.array([0.5, 0.1])) ** model.power
        )

    start = Model(jnp.zeros(2), jnp.tanh, jnp.array([1, 0]))
    solution = al.minimize(loss, start)
    assert solution.x.activation is jnp.tanh and solution.x.order.dtype.kind == "i"
    assert_allclose(solution.x.weight, np.arctanh([0.1, 0.5]), atol=1e-7)
    assert al.minimize(loss, start, warm_start=solution).stats.steps == 0


def test_under_jit_and_vmap():
    targets = jnp.array([[3.0, 4], [0.1, 0.2], [jnp.nan, 0]])
    found = jax.jit(jax.vmap(lambda target: project_on_ball(target, 1.0)))(targets)
    assert list(found.status) == [0, 0, al.Status.NOT_FINITE]
    assert_allclose(found.x[:2], [[0.6, 0.8], [0.1, 0.2]], atol=1e-7)
    assert found.message == "3 solves: 2 CONVERGED, 1 NOT_FINITE"


def test_a_warm_start_saves_steps():
    first = project_on_ball(np.array([3.0, 4]), 1.0)
    assert project_on_ball(np.array([3.0, 4]), 1.0, warm_start=first).stats.steps == 0
    warm = project_on_ball(np.array([3.1, 4]), 1.0, warm_start=first)
    assert warm.success and warm.stats.steps <= first.stats.steps // 2 + 1
    released = project_on_ball(np.array([0.3, 0.4]), 1.0, warm_start=first)
    assert_allclose(released.x, [0.3, 0.4], atol=1e-7)


def test_the_dtype_is_that_of_the_start():
    solution = al.minimize(hs71, HS71_START.astype(np.float32), **HS71)
    assert solution.success and {a.dtype for a in (solution.x, solution.multipliers.eq)} == {
        np.dtype("float32")
    }
    assert_allclose(solution.x, HS71_X, atol=5e-3)
    too_fine = al.minimize(hs71, HS71_START.astype(np.float32), **HS71, tol=1e-12)
    assert too_fine.status == al.Status.STALLED and "float64" in too_fine.message
    assert_allclose(too_fine.fun, HS71_FUN, atol=1e-2)


def test_history_and_the_table(capsys):
    solution = al.minimize(hs71, HS71_START, **HS71, history=True, verbose=True, max_steps=30)
    history, steps = solution.history, int(solution.stats.steps)
    assert history.fun.shape == (31,) and np.isnan(history.fun[steps + 1 :]).all()
    assert history.fun[steps] == solution.fun and history.feasibility[0] > 1
    assert_allclose(jax.vmap(hs71)(history.x[: steps + 1]), history.fun[: steps + 1])
    assert history.penalty[steps] > history.penalty[0] and history.stationarity[steps] < 1e-6
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == steps + 2 and "violation" in lines[0]


def test_importing_starts_no_backend_and_changes_no_setting():
    code = """
        import os, sys
        os.environ["JAX_PLATFORMS"] = "there_is_no_such_platform"
        import jax
        before = dict(jax.config.values)
        import alfamily as al
        al.PHR(), al.training, al.scipy_method
        print(before.items() <= dict(jax.config.values).items(), "matplotlib" in sys.modules)
    """
    assert output_of(python(code)).split() == ["True", "False"]
