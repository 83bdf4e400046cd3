import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import alfamily as al
from tests.problems import HS71, HS71_START, hs71


def square(x):
    return jnp.sum(x**2)


MISTAKES = [
    ({"f": lambda x: x**2}, r"shape \(2,\).*jnp.sum"),
    ({"f": lambda x: None}, "returned None"),
    ({"f": lambda x: (x[0], x)}, "returned a tuple"),
    ({"f": lambda x: np.sin(x[0])}, "jax.numpy"),
    ({"f": lambda x: math.sin(x[0])}, "jax.numpy"),
    ({"f": lambda x: x[0] if x[0] > 0 else -x[0]}, "jnp.where"),
    ({"f": lambda x, a: x[0]}, "`args`"),
    ({"ineq": lambda x: np.array([x[0], x[1]])}, "ineq .*jax.numpy"),
    ({"ineq": lambda x: x <= 1}, r"g\(x\) <= 0"),
    ({"eq": lambda x: x[0] == 1}, r"h\(x\) = 0"),
    ({"ineq": [square, square]}, "one function"),
    ({"bounds": ([0, 2], [1, 1])}, r"x\[1\] cross"),
    ({"bounds": (np.nan, 1)}, "NaN"),
    ({"bounds": (np.zeros(3), 1)}, r"shape \(3,\)"),
    ({"bounds": ({"a": 0}, None)}, "structure"),
    ({"bounds": [(0, 1), (0, 1)]}, r"\(lower, upper\)"),
    ({"bounds": ((0, None), (0, None))}, r"\(lower, upper\)"),
    ({"x0": np.ones(3), "bounds": [(0, 1)] * 3}, "SciPy"),
    ({"bounds": Bounds(0, 1)}, "bounds.lb"),
    ({"x0": np.ones(2, complex)}, "complex"),
    ({"x0": [1j, 2]}, "complex"),
    ({"x0": np.ones(2, np.float16)}, "float32"),
    ({"x0": np.zeros(0)}, "at least one number"),
    ({"tol": 0}, "tol must be a positive"),
    ({"tol": np.nan}, "tol must be a positive"),
    ({"max_steps": 1.5}, "max_steps"),
    ({"method": "PHR"}, r"al.PHR\(\)"),
    ({"method": al.PHR}, "parentheses"),
    ({"linear_algebra": "cholesky"}, "matrix_free"),
    ({"x0": np.ones(10**5), "linear_algebra": "dense"}, "limit"),
    ({"warm_start": np.ones(2)}, "Solution"),
    ({"compile": True}, "'functions'"),
    ({"max_seconds": 0}, "max_seconds must be a positive"),
    ({"semi_infinite": square}, "SemiInfinite"),
]


@pytest.mark.parametrize(("change", "cure"), MISTAKES)
def test_a_mistake_is_named_with_its_cure(change, cure):
    with pytest.raises((TypeError, ValueError), match=cure) as raised:
        al.minimize(**{"f": square, "x0": np.ones(2)} | change)
    assert len(str(raised.value).splitlines()) <= 3


@pytest.mark.parametrize(
    ("build", "cure"),
    [
        (lambda: al.PrimalDual(penalty=0), "penalty must be a positive"),
        (lambda: al.PHR(penalty=-1.0), "penalty must be a positive"),
        (lambda: al.RegularizedNewton(penalty=0.0), "penalty must be a positive"),
        (lambda: al.PHR(inner="lbfgs"), r"al.LBFGS\(\)"),
        (lambda: al.GeneralizedQuadratic(phi="quartic"), "'cubic'"),
        (lambda: al.SmoothedSIP(smoothing="relu"), "'softplus'"),
        (lambda: al.SemiInfinite(square, 1, 0), "empty"),
        (lambda: al.SemiInfinite(square, np.zeros(4), 1), "one to three"),
        (lambda: al.multistart(square, 8), "finite lower and upper"),
        (lambda: al.multistart(square, 8, bounds=(np.zeros(2), np.inf)), "finite lower and upper"),
        (lambda: al.multistart(square, 0, bounds=(0, 1)), "number of starts"),
        (lambda: al.multistart(square, {"a": np.ones(3), "b": np.ones(4)}), "leading axis"),
        (lambda: al.sweep(square, np.ones(2), args=(np.ones(3), np.ones(4))), "in_axes"),
        (lambda: al.sweep(square, np.ones(2), in_axes={"x": 0}), "in_axes"),
    ],
)
def test_a_wrong_option_is_refused(build, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        build()


def test_a_warm_start_from_another_problem_is_refused():
    earlier = al.minimize(hs71, HS71_START, **HS71)
    with pytest.raises(ValueError, match="another problem"):
        al.minimize(square, np.ones(2), warm_start=earlier)
    with pytest.raises(ValueError, match="its ineq"):
        al.minimize(square, np.ones(4), warm_start=earlier)


def test_a_closed_over_ref_is_refused_by_name():
    centre = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"jax\.Ref"):
        al.minimize(lambda x: square(x - centre[...]), np.zeros(2))
    with pytest.raises(TypeError, match=r"jax\.Ref"):
        al.minimize(lambda x, centre: square(x - centre[...]), np.zeros(2), args=(centre,))


def test_integers_beyond_32_bits_are_kept_or_refused_unless_unused(dtype):
    f, start, large = lambda x, a: square(x - a / 1e10), jnp.zeros(1), [10**10, 2 * 10**10]
    for solve in (partial(al.minimize, x0=jnp.zeros(2)), partial(al.sweep, x0=start)):
        if dtype == np.float64:
            assert_allclose(solve(f, args=(large,)).x.ravel(), [1, 2], atol=1e-7)
        else:
            with pytest.raises(OverflowError, match="int32"):
                solve(f, args=(large,))
    assert al.minimize(lambda x, _: square(x), start, args=(large,)).success


@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, jax.checkpoint], ids=["plain", "jit", "remat"]
)
def test_an_index_past_the_end_is_solved_as_it_is_evaluated(wrap, dtype):
    """JAX reads the last entry there, so that one is drawn both to 1 and to 3."""
    wanted = np.array([0, 1, 3], dtype)
    f = wrap(lambda x: square(x[np.arange(3)] - wanted))
    assert_allclose(al.minimize(f, jnp.zeros(2)).x, [0, 2], atol=1e-3)
