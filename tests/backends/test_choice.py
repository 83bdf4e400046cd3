"""Which back end runs, and what XLA compiles for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from alfamily._backends import budget
from tests.problems import (
    HS71,
    HS71_START,
    HS71_X,
    compilations,
    hs71,
    project_on_ball,
)


def bowl(power):
    """Each power is another program, and so has no work counted towards its kernel yet."""
    return lambda x: jnp.sum((x - 1) ** 2) + jnp.sum((x - 1) ** power)


def test_on_the_host_xla_compiles_the_values_and_the_derivatives_alone():
    al.minimize(bowl(4), np.zeros(3))  # finds out which of XLA's options exist
    with compilations() as compiled:
        solution = al.minimize(bowl(6), np.zeros(3), ineq=lambda x: x @ x - 1, history=True)
    assert solution.success and solution.stats.compile == "functions" and len(compiled) == 2


@pytest.mark.slow
def test_xlas_kernel_takes_derivatives_at_one_site():
    def solve(x):
        return al.minimize(lambda x: jnp.sum(jax.lax.erf(x) + x**2), x, compile="xla").x

    # Its derivative is the only exponential, and the gradient and the Hessian each have one.
    text = jax.jit(solve).lower(jnp.ones(2)).compile().as_text()
    hessian = jax.jit(jax.hessian(lambda x: jnp.sum(jax.lax.erf(x) + x**2)))
    alone = hessian.lower(jnp.ones(2)).compile().as_text()
    assert 0 < text.count(" exponential(") <= 2 * alone.count(" exponential(")


@pytest.mark.slow
def test_a_loop_of_calls_ends_up_in_the_kernel():
    drivers = [al.minimize(bowl(8), np.full(2, k / 1000)).stats.compile for k in range(1000)]
    change = drivers.index("all")
    assert change > 50 and set(drivers[change:]) == {"all"}


def test_a_long_batch_goes_to_the_kernel_at_once():
    starts = np.random.default_rng(0).normal(size=(500_000, 1))
    assert al.multistart(bowl(10), starts[:100]).solutions.stats.compile == "functions"
    found = al.multistart(bowl(10), starts).solutions
    assert found.success.all() and found[0].stats.compile == "all"


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "price"), [("native", "WITH_LOOPS"), ("xla", "ONE_SOLVE")])
def test_a_long_solve_is_handed_over_and_loses_no_step(backend, price, monkeypatch):
    watcher = backend == "xla" and (lambda *_: False)  # which native code does not take
    options = HS71 | {"history": True, "max_steps": 40, "verbose": watcher}
    alone = al.minimize(hs71, HS71_START, **options, compile="functions")
    monkeypatch.setattr(budget, price, (0.01, 0))  # a few steps' work
    handed_over = al.minimize(hs71, HS71_START, **options)
    assert handed_over.stats.backend == backend and handed_over.stats.steps == alone.stats.steps
    assert_allclose(handed_over.history.fun, alone.history.fun, rtol=1e-9)
    assert_allclose(handed_over.x, HS71_X, atol=1e-6)


def test_a_solution_from_the_host_can_be_carried_through_a_scan():
    def follow(last, target):
        return (found := project_on_ball(target, 1.0, warm_start=last)), found.x

    first = project_on_ball(np.array([3.0, 4]), 1.0, compile="functions")
    last, path = jax.lax.scan(follow, first, jnp.array([[4.0, 3], [0, 2]]))
    assert_allclose(path, [[0.8, 0.6], [0, 1]], atol=1e-6)
    assert last.stats.compile == "all"


@pytest.mark.parametrize("option", [{"compile": "functions"}, {"max_seconds": 1}], ids=str)
def test_what_needs_the_host_is_refused_under_jit_and_on_a_mesh(option):
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda x: al.minimize(bowl(4), x, **option).x)(jnp.ones(2))
    with pytest.raises(ValueError, match="on a mesh"):
        al.multistart(bowl(4), np.ones((2, 2)), mesh=jax.make_mesh((1,), ("a",)), **option)
