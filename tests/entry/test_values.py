import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al


def design(x, total):
    """The least x·x whose sum is `total`, with x₀ <= 0, has halves of it in the other two."""
    state = jnp.cumsum(x)
    aux = {"state": state, "top": jnp.argmax(x[:2]), "name": "running", "gain": 2.0}
    return al.Values(x @ x, ineq={"first": state[0]}, eq=state[-1] - total, aux=aux)


def assert_right(solution, total):
    assert np.all(solution.success) and solution.aux["name"] == "running"
    assert np.all(solution.aux["top"] == 1) and np.all(solution.aux["gain"] == 2)
    assert_allclose(solution.aux["state"], np.multiply.outer(total, [0, 0.5, 1]), atol=1e-3)
    assert_allclose(solution.multipliers.ineq["first"], total, rtol=1e-3)


@pytest.mark.parametrize("compile", ["functions", "all"])
def test_one_solve(compile, dtype):
    assert_right(al.minimize(design, jnp.zeros(3), args=(4.0,), compile=compile), 4.0)


def test_batches_and_files(tmp_path):
    totals = np.array([1.0, 2, 3])
    swept = al.sweep(design, jnp.zeros(3), args=(totals,))
    runs = al.multistart(design, np.eye(3), args=(4.0,))
    assert_right(swept, totals), assert_right(swept[1], 2.0), assert_right(runs.best, 4.0)
    al.save(tmp_path / "swept", swept), al.save(tmp_path / "runs", runs)
    assert_right(al.load(tmp_path / "swept"), totals)
    assert_right(al.load(tmp_path / "runs").distinct()[0].solution, 4.0)


def test_without_aux_there_is_none():
    solution = al.minimize(lambda x: al.Values(x @ x, eq=x[0] - 1), [0, 0], ineq=lambda x: 2 - x[1])
    assert solution.aux is None
    assert_allclose(solution.x, [1, 2], atol=1e-6)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_the_shared_part_runs_once_for_each_evaluation(hessian):
    runs = []

    def counted(x, total):
        jax.debug.callback(runs.append, x)
        return design(x, total)

    solution = al.minimize(counted, jnp.zeros(3), args=(4.0,), hessian=hessian)
    jax.effects_barrier()
    assert len(runs) <= solution.stats.function_evaluations + 1  # and once for `aux`


@pytest.mark.slow
def test_the_derivative_of_aux_and_an_aux_that_has_none():
    def outputs(total):
        def f(x):
            on_host = jax.pure_callback(np.sin, x, x)
            return design(x, total)._replace(aux=(total * jnp.cumsum(x), on_host))

        solution = al.minimize(f, jnp.zeros(3))
        return solution.x, *solution.aux

    x, scaled, on_host = jax.jacrev(outputs)(4.0)
    assert_allclose([x, scaled], [[0, 0.5, 0.5], [0, 4, 8]], atol=1e-6)
    assert np.isnan(on_host).all()


def test_a_changed_number_in_aux_is_not_stale():
    for gain in (2.0, 3.0):
        assert al.minimize(lambda x, gain=gain: al.Values(x**2, aux=gain), 1.0).aux == gain


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_kind_of_constraint_given_both_ways_is_refused(kind):
    with pytest.raises(ValueError, match=f"^{kind} is given twice"):
        al.minimize(design, jnp.zeros(3), args=(4.0,), **{kind: lambda x, total: x[0]})
