import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._linalg.quasi_newton import PAIRS, FullModel, LimitedModel
from tests.problems import HS71, HS71_START, HS71_X, METHODS, WAYS, hs71, name_of, solve_from


def matrix_of(model, n):
    return np.asarray(jax.vmap(model.product)(jnp.eye(n)))


@pytest.mark.parametrize("kind", [FullModel, LimitedModel])
def test_an_update_meets_the_secant_equation_or_stays_definite(kind):
    random, model = np.random.default_rng(0), kind.of_size(5, float)
    hessian = np.diag([1.0, 1.5, 2, 2.5, 3])
    for step in random.normal(size=(PAIRS + 2, 5)):
        model = model.updated(step, hessian @ step)
        assert_allclose(model.product(step), hessian @ step, atol=1e-12)
    before, bent_down = step @ model.product(step), model.updated(step, -step)
    assert_allclose(step @ bent_down.product(step), 0.2 * before)
    assert np.linalg.eigvalsh(matrix_of(bent_down, 5)).min() > 0
    assert_allclose(matrix_of(model.updated(step, np.nan * step), 5), matrix_of(model, 5))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_every_back_end(way):
    for solution in solve_from(way, hs71, [HS71_START] * 2, **HS71, hessian="bfgs"):
        assert solution.success and solution.stats.hessian == "bfgs"
        assert solution.stats.hessian_evaluations == 0
        assert_allclose(solution.x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_every_method(method):
    solution = al.minimize(hs71, HS71_START, **HS71, method=method, hessian="bfgs")
    assert solution.success and solution.stats.hessian_evaluations == 0
    assert_allclose(solution.x, HS71_X, atol=1e-5)


@pytest.mark.parametrize("algebra", ["dense", "sparse", "matrix_free"])
def test_every_algebra(algebra, dtype):
    weights = np.linspace(1, 20, 60)
    solution = al.minimize(
        lambda x: jnp.sum(weights.astype(dtype) * x**2),
        jnp.zeros(60),
        eq=lambda x: x.reshape(3, 20).sum(1) - 1,
        hessian="bfgs",
        linear_algebra=algebra,
    )
    shares = 1 / weights.reshape(3, 20)
    assert solution.success and solution.stats.linear_algebra == algebra
    assert_allclose(solution.x, (shares / shares.sum(1, keepdims=True)).ravel(), atol=1e-4)


def test_a_warm_start_keeps_the_model_through_a_file_too(tmp_path):
    weights = np.geomspace(1, 300, 12)

    def solve(centre, **options):
        f = lambda x: jnp.sum(weights * jnp.cumsum(x - centre) ** 2)
        return al.minimize(f, jnp.zeros(12), eq=lambda x: x[0], hessian="bfgs", **options)

    first = solve(1.0)
    al.save(tmp_path / "first", first)
    again, loaded = (solve(1.1, warm_start=s) for s in (first, al.load(tmp_path / "first")))
    assert solve(1.0, warm_start=first).stats.steps == 0
    assert again.success and again.stats.steps == loaded.stats.steps < first.stats.steps / 2


def test_auto_goes_without_second_derivatives_only_where_they_are_dear():
    def chosen(n, size):
        def f(x):
            matrix = jnp.eye(size) + jnp.diag(jnp.tile(x**2, size // n))
            return jnp.sum(jnp.linalg.solve(matrix, jnp.ones(size)))

        return jax.eval_shape(lambda x: al.minimize(f, x), jnp.ones(n)).stats.hessian

    assert [chosen(100, 100), chosen(100, 1000)] == ["exact", "bfgs"]
    with pytest.raises(ValueError, match="hessian must be one of"):
        al.minimize(hs71, HS71_START, hessian="sr1")


@pytest.mark.parametrize("start", [[0.0, 0.0], [0.0, 3.0]], ids=["on it", "in line with it"])
def test_a_saddle_point_is_not_an_answer(start, dtype):
    f = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2
    solution = al.minimize(f, jnp.array(start), hessian="bfgs")
    assert solution.success and solution.fun < 1e-6
