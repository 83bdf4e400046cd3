"""The problems of SciPy's tutorial and reference, with SciPy's own solvers as the judges."""

import threading

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    minimize_scalar,
    rosen,
    rosen_der,
    rosen_hess,
)

import alfamily as al
from tests.problems import compilations, name_of


@pytest.fixture(autouse=True)
def _float64_off():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def test_the_tutorial_for_trust_constr():
    curved = NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]],
        -np.inf,
        1,
        jac=lambda x: [[2 * x[0], 1], [2 * x[0], -1]],
    )
    straight = LinearConstraint(scipy.sparse.csr_array([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1])
    problem = {
        "jac": rosen_der,
        "hess": rosen_hess,
        "constraints": [straight, curved],
        "bounds": Bounds([0, -0.5], [1, 2]),
    }
    ours = minimize(rosen, [0.5, 0], method=al.scipy_method, **problem)
    assert ours.success and type(ours.x) is np.ndarray and ours.x.dtype == np.float64
    along_the_equality = minimize_scalar(lambda a: rosen([a, 1 - 2 * a]), (0.3, 0.5), tol=1e-12).x
    assert_allclose(ours.x, [along_the_equality, 1 - 2 * along_the_equality], atol=1e-7)
    straight.A = straight.A.toarray()
    theirs = minimize(rosen, [0.5, 0], method="trust-constr", tol=1e-10, **problem)
    assert_allclose(np.concatenate(ours.v), np.concatenate(theirs.v), atol=1e-4)
    assert_allclose(ours.jac, rosen_der(ours.x), rtol=1e-12)


def test_dicts_with_args_and_a_callback(capsys):
    constraints = (
        {"type": "ineq", "fun": lambda x, c: x[0] - 2 * x[1] + c, "args": (2,)},
        {"type": "ineq", "fun": lambda x: -x[0] - 2 * x[1] + 6},
        {"type": "ineq", "fun": lambda x: -x[0] + 2 * x[1] + 2},
    )
    seen = []
    result = minimize(
        lambda x, a: (x[0] - 1) ** 2 + (x[1] - a) ** 2,
        (2, 0),
        args=(2.5,),
        method=al.scipy_method,
        bounds=((0, None), (0, None)),
        constraints=constraints,
        callback=seen.append,
        options={"disp": True, "ftol": 1e-9},
    )
    assert_allclose(result.x, [1.4, 1.7], atol=1e-7)
    assert_allclose(result.multipliers, [0.8, 0, 0], atol=1e-7)
    assert len(seen) == result.nit and np.array_equal(seen[-1], result.x)
    assert "Converged" in capsys.readouterr().out


def test_finite_differences_keep_to_the_bounds_and_a_callback_can_stop():
    points = []

    def f(x):
        points.append(np.array(x))
        return float(np.sum(np.exp(x)) - 3 * x[0])

    problem = {"bounds": [(None, 5), (0, 1), (2, 2)], "method": al.scipy_method}
    result = minimize(f, [0, 9, 0], **problem)
    assert result.success and all(0 <= x[1] <= 1 and x[2] == 2 for x in points)
    assert_allclose(result.x, [np.log(3), 0, 2], atol=1e-5)

    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    stopped = minimize(f, [0, 9, 0], callback=stop, **problem)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)


def test_jac_true_maxiter_and_unknown_options():
    with pytest.warns(OptimizeWarning, match="colour"):
        result = minimize(
            lambda x: (rosen(x), rosen_der(x)),
            [-1.2, 1],
            jac=True,
            method=al.scipy_method,
            options={"maxiter": 3, "colour": 1},
        )
    assert (result.status, result.nit) == (al.Status.MAX_STEPS, 3) and result.fun < rosen([-1.2, 1])


@pytest.mark.parametrize("method", [al.PrimalDual(), al.PHR()], ids=name_of)
def test_a_numpy_function_is_simply_called(method):
    threads = set()

    def f(x):
        threads.add(threading.current_thread())
        return float(np.sum((np.asarray(x) - 2) ** 2))

    cap = {"type": "ineq", "fun": lambda x: 2 - float(x[0] + x[1])}
    with compilations() as compiled:
        result = minimize(
            f, [0, 0], method=al.scipy_method, constraints=cap, options={"method": method}
        )
    assert result.success and not compiled and threads == {threading.current_thread()}
    assert_allclose(result.x, 1, atol=1e-5)


def test_an_exception_in_the_users_function_comes_through():
    def f(x):
        if float(x[0]) < 0.5:
            raise ZeroDivisionError("mine")
        return x[0] ** 2

    with pytest.raises(ZeroDivisionError, match="mine"):
        minimize(f, [1.0], method=al.scipy_method)
