"""A batch means what a loop of single solves means, on the host and in compiled lanes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import alfamily as al

pytestmark = pytest.mark.parametrize("compile", ["functions", "all"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_complex_cholesky(compile, dtype):
    def f(x):
        factor = jnp.linalg.cholesky(jnp.array([[2, 1j * x[0]], [-1j * x[0], 2]]))
        return (x[0] - 1) ** 2 - 2 * jnp.sum(jnp.log(jnp.diag(factor).real))

    starts = np.linspace(-1, 1, 4, dtype=dtype)[:, None]
    found = al.multistart(f, starts, bounds=(-1.5, 1.5), compile=compile).solutions
    x = brentq(lambda x: x - 1 + x / (4 - x**2), 0, 1)
    assert found.success.all()
    assert_allclose(found.fun, (x - 1) ** 2 - np.log(4 - x**2), atol=1e-4)


@pytest.mark.slow
def test_a_print_shows_the_points_of_the_single_solves(compile, capsys):
    def f(x):
        jax.debug.print("{:.6f}", x[0])
        return jnp.sum(jnp.cosh(x - 1))

    def printed():
        jax.effects_barrier()
        return sorted(capsys.readouterr().out.split())

    starts = np.array([[0.0], [3.0], [1.5]])
    assert al.multistart(f, starts, compile=compile).solutions.success.all()
    together = printed()
    for start in starts:
        al.minimize(f, start, compile=compile)
    assert together and together == printed()


@pytest.mark.slow
def test_a_runtime_check_passes_and_fails_as_it_should(compile):
    def f(x, least):
        return jnp.sum((eqx.error_if(x, x[0] < least, "too low") - 1) ** 2)

    starts = np.array([[2.0], [3.0]])
    assert al.multistart(f, starts, args=(0.5,), compile=compile).solutions.success.all()
    with pytest.raises(Exception, match="too low"):
        al.multistart(f, starts, args=(1.5,), compile=compile)


@pytest.mark.parametrize("vmap_method", ["sequential", None])
@pytest.mark.slow
def test_no_lane_evaluates_outside_the_bounds(compile, vmap_method):
    seen = []

    def note(x):
        seen.append(float(x[0]))
        return x

    @jax.custom_jvp
    def watched(x):
        return jax.pure_callback(note, x, x, vmap_method=vmap_method)

    watched.defjvp(lambda primals, tangents: (watched(*primals), tangents[0]))
    starts = np.linspace(1.1, 4.9, 11)[:, None]
    runs = al.multistart(
        lambda x: jnp.sum(jnp.cos(3 * watched(x))), starts, bounds=(1, 5), compile=compile
    )
    assert runs.solutions.success.all() and seen and all(1 <= x <= 5 for x in seen)


@pytest.mark.slow
def test_runs_that_need_recovery_beside_those_that_do_not(compile):
    """From a saddle point, with no feasible point, and from NaN."""
    starts = np.array([[1.0, 1], [1, -0.5], [1, 2], [np.nan, 0]])
    found = al.sweep(
        lambda x, _: x[0] * x[1],
        starts,
        eq=lambda x, square: x @ x - square,
        args=(np.array([2.0, 8, -1, 2]),),
        in_axes={"x0": 0, "args": 0},
        compile=compile,
    )
    assert found.status.tolist() == [0, 0, al.Status.INFEASIBLE, al.Status.NOT_FINITE]
    assert_allclose(found.fun[:2], [-1, -4], atol=1e-6)


@pytest.mark.slow
def test_the_starts_that_meet_a_kink_are_solved_again(compile):
    def f(x):  # another program for each way, so that neither knows of the kink yet
        return jnp.sum(jnp.abs(x - 1)) + jnp.sum(x**2) ** len(compile) / 1e9

    found = al.multistart(f, np.eye(3) / 2, compile=compile).solutions
    assert found.success.all()
    assert_allclose(found.x, 1, atol=1e-6)


@pytest.mark.slow
def test_jaxs_check_for_nan_does_not_stop_a_sound_solve(compile):
    with jax.debug_nans(True):
        f = lambda x: jnp.sum(jnp.cosh(x - 1) + jnp.cosh(1 - x))
        assert al.minimize(f, np.zeros(2), compile=compile).success
        assert al.multistart(f, np.eye(2), compile=compile).solutions.success.all()


def test_a_loop_in_a_branch_that_is_not_taken_does_not_run(compile):
    """From a negative number it would never end."""

    def f(x):
        def doubled(a):
            return jax.lax.while_loop(lambda r: r < 1, lambda r: 2 * r, a)

        bump = jax.lax.cond(x[0] > 0, doubled, lambda a: a, jax.lax.stop_gradient(x[0]))
        return (x[0] + 2) ** 2 + (x[1] - 1) ** 2 + 0 * bump

    runs = al.multistart(f, jnp.array([[-1.0, 0], [1, 0]]), compile=compile)
    assert runs.solutions.success.all() and np.allclose(runs.solutions.x, [-2, 1])
