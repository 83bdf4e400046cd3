"""A solve is of the function as it is at the call, and compiles only what is new."""

import dataclasses
import enum
import functools
import gc
import os
import sys
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import compilations

TARGET = 0.0
SETTINGS = types.ModuleType("settings")


def to(target, x):
    return jnp.sum((x - target) ** 2)


def through_a_helper():
    return TARGET


@dataclasses.dataclass
class Model:
    target: float = 0.0
    shared = 0.0

    def loss(self, x):
        return to(self.target, x)

    @property
    def goal(self):
        return self.shared


class Loss(enum.Enum):
    SQUARE = 1

    def of(self, x):
        return to(TARGET, x)


class Slotted:
    __slots__ = ("target",)


class Holder(eqx.Module):
    model: Model = eqx.field(static=True)


def changes():
    """For each way to hold a number: f, its `args`, and how to give the number a new value."""
    model, slotted, table, array, cell = Model(), Slotted(), {"a": [0]}, np.zeros(300), 0.0
    setter = functools.partial(functools.partial, setattr)

    def rebind(value):
        nonlocal cell
        cell = value

    def in_a_scan(x):
        return jax.lax.scan(lambda total, _: (total + to(TARGET, x), None), 0 * x[0], length=2)[0]

    return {
        "global": (lambda x: to(TARGET, x), (), setter(sys.modules[__name__], "TARGET")),
        "helper": (
            lambda x: to(through_a_helper(), x),
            (),
            setter(sys.modules[__name__], "TARGET"),
        ),
        "scan": (in_a_scan, (), setter(sys.modules[__name__], "TARGET")),
        "enum": (
            lambda x, loss: loss.of(x),
            (Loss.SQUARE,),
            setter(sys.modules[__name__], "TARGET"),
        ),
        "attribute": (model.loss, (), setter(model, "target")),
        "class attribute": (lambda x: to(model.goal, x), (), setter(Model, "shared")),
        "slot": (lambda x: to(slotted.target, x), (), setter(slotted, "target")),
        "module": (lambda x: to(SETTINGS.target, x), (), setter(SETTINGS, "target")),
        "object in args": (lambda x, m: m.loss(x), (model,), setter(model, "target")),
        "static field": (lambda x, h: h.model.loss(x), (Holder(model),), setter(model, "target")),
        "cell": (lambda x: to(cell, x), (), rebind),
        "list in a dict": (lambda x: to(table["a"][-1], x), (), table["a"].append),
        "array in place": (lambda x: to(array, x[0]), (), array.fill),
        "environment": (
            lambda x: to(float(os.environ["ALFAMILY_TEST"]), x),
            (),
            lambda value: os.environ.update(ALFAMILY_TEST=str(value)),
        ),
        "random state": (
            lambda x: to(np.random.get_state()[1][0] * 1.0, x),
            (),
            lambda value: np.random.seed(int(value)),
        ),
    }


@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("name", changes())
def test_a_change_is_seen(name, double):
    f, args, change = changes()[name]
    with jax.enable_x64(double):
        for target in (1.0, 5.0, 1.0):
            change(target)
            assert_allclose(al.minimize(f, [0.0], args=args).x, target, atol=1e-3)


def test_a_change_in_the_function_itself_is_seen():
    def f(x, target=1.0, *, shift=0.0):
        return to(target + shift + getattr(f, "offset", 0.0), x)

    def other(x, target=1.0, *, shift=0.0):
        return to(-target - shift - f.offset, x)

    found = []
    for change in (
        lambda: None,
        lambda: setattr(f, "__defaults__", (2.0,)),
        lambda: f.__kwdefaults__.update(shift=1.0),
        lambda: setattr(f, "offset", 1.0),
        lambda: setattr(f, "__code__", other.__code__),
    ):
        change()
        found.append(al.minimize(f, [0.0]).x[0])
    assert_allclose(found, [1, 2, 3, 4, -4], atol=1e-6)


@pytest.mark.slow
def test_a_change_is_seen_by_a_kernel_a_batch_and_a_derivative():
    def answer(target, model=Model(), **options):  # noqa: B008
        model.target = target
        return al.minimize(model.loss, jnp.zeros(1), **options).x[0]

    assert_allclose([answer(t, compile="all") for t in (1.0, 5.0)], [1, 5], atol=1e-6)
    assert_allclose(
        [jax.value_and_grad(answer)(t) for t in (2.0, 3.0)], [[2, 1], [3, 1]], atol=1e-6
    )
    model = Model()
    for model.target in (1.0, 5.0):
        assert_allclose(al.multistart(model.loss, np.zeros((2, 1))).best.x, model.target, atol=1e-6)


@pytest.mark.parametrize("compile", ["auto", "all"])
def test_an_unchanged_function_is_compiled_once(compile):
    def f(x, shift, scale):
        return scale * jnp.sum((x - shift) ** 2)

    first = al.minimize(f, np.zeros(2), args=(np.ones(2), 1.0), bounds=(0, 5), compile=compile)
    options = {"args": (jnp.array([3.0, 3]), 2.5), "bounds": (None, [2, 9]), "compile": compile}
    with compilations() as compiled:
        again = al.minimize(f, [1, 2], **options, tol=1e-6, max_steps=50)
        warm = al.minimize(f, [1, 2], **options, warm_start=first)
    assert not compiled
    assert_allclose([again.x, warm.x], [[2, 3]] * 2, atol=1e-5)


@pytest.mark.parametrize("compile", ["auto", "all"])
def test_a_new_lambda_with_other_numbers_compiles_nothing(compile):
    def solve(centre, weights):
        def f(x):
            return weights @ jax.nn.softplus((x - centre) ** 2)

        return al.minimize(f, np.zeros(2), ineq=lambda x: x[0] - centre / 2, compile=compile).x

    solve(1.0, np.ones(2))
    with compilations() as compiled:
        assert_allclose(solve(4.0, np.array([2.0, 3])), [2, 4], atol=1e-6)
    assert not compiled


@pytest.mark.slow
def test_functions_that_differ_only_in_an_index_or_a_derivative_rule_are_told_apart():
    for index in np.array([[0, 1], [1, 0]]):
        found = al.minimize(lambda x, i=index: to(np.array([1.0, 2]), x[i]), np.zeros(2))
        assert_allclose(found.x[index], [1, 2], atol=1e-6)

    def with_slope(factor):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], factor * dx[0]))
        return function

    for factor in (1.0, 1.25):
        found = al.minimize(with_slope(factor), 1.0, bounds=(0, 2))
        assert_allclose(found.multipliers.lower, factor, atol=1e-6)


@pytest.mark.parametrize("function", [jnp.exp, jax.nn.softplus, jax.nn.relu])
@pytest.mark.slow
def test_a_rule_put_on_a_function_of_jaxs_is_the_users(function, dtype):
    for slope in (2.0, 3.0):
        own = jax.custom_jvp(function)
        own.defjvps(lambda dx, _value, _x, slope=slope: slope * dx)
        assert_allclose(al.minimize(own, 2.0, bounds=(1, 3)).multipliers.lower, slope, atol=1e-3)


def test_a_callback_reaches_its_own_list_and_is_not_compiled_again():
    def watched(seen):
        def f(x):
            jax.debug.callback(lambda x: seen.append(os.getpid()), x)
            return to(1.0, x)

        return f

    lists = [], []
    functions = list(map(watched, lists))
    for f in functions:
        al.minimize(f, np.zeros(1))
    with compilations() as compiled:
        al.minimize(functions[1], np.zeros(1))
    jax.effects_barrier()
    assert not compiled and len(lists[1]) == 2 * len(lists[0]) > 0


def with_a_target(kind):
    """A function whose Python code reads its target after the trace, and how to move that."""
    target = 1.0

    def move(value):
        nonlocal target
        target = value

    def gap(x):
        if kind == "rule":
            return x - target
        return jax.pure_callback(lambda x: np.asarray(x) - target, x, x, vmap_method="expand_dims")

    f = jax.custom_vjp(lambda x: to(0, gap(x)))
    f.defvjp(lambda x: (f(x), x), lambda x, weight: (2 * weight * gap(x),))
    return f, move


@pytest.mark.parametrize("kind", ["rule", "callback"])
@pytest.mark.slow
def test_a_twin_shares_compilations_until_the_first_function_changes(kind, dtype):
    (first, move), (twin, _) = with_a_target(kind), with_a_target(kind)
    al.minimize(first, np.zeros(1))
    with compilations() as compiled:
        al.minimize(twin, np.zeros(1))
    assert bool(compiled) == (kind == "callback")  # which may write to its own variables
    kept = al.Solver(twin, np.zeros(1), compile="functions")
    move(5.0)
    assert_allclose(kept.solve().x, 1, atol=1e-3)
    for method in (al.PrimalDual(), al.PHR()):
        for f, target in ((twin, 1), (first, 5)):
            assert_allclose(al.minimize(f, np.zeros(1), method=method).x, target, atol=1e-3)


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.parametrize("make", [np.array, jnp.array])
def test_closed_over_data_is_let_go(make, compile):
    def fit(size):
        data = make(np.linspace(0, 2, size))
        assert_allclose(al.minimize(lambda x: to(data, x), [0.0], compile=compile).x, 1, atol=1e-6)
        return weakref.ref(data)

    given = fit(7)
    gc.collect()
    assert given() is None


def test_a_sparse_pattern_follows_the_constants():
    for shift in (1, 2):
        matrix = np.eye(20, 40) + np.eye(20, 40, shift)
        found = al.minimize(
            lambda x: x @ x, np.zeros(40), eq=lambda x, A=matrix: A @ x - 1, linear_algebra="sparse"
        )
        assert_allclose(found.x, np.linalg.lstsq(matrix, np.ones(20))[0], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize("compile", ["functions", "all"])
def test_arrays_of_64_bits_are_read_while_float64_is_off(compile):
    order, target = jnp.array([1, 0]), jnp.array([3.0, 5.0])
    with jax.enable_x64(False):
        f = lambda x: jnp.sum((x[order] - target) ** 2)
        assert_allclose(al.minimize(f, jnp.zeros(2), compile=compile).x, [5, 3], atol=1e-3)
