"""`al.Solver`. The lowest `sum(x)` on the disc `x·x <= 2r²` is at `x = -r`."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alfamily as al
from tests.problems import HS71, HS71_START, HS71_X, METHODS, compilations, hs71, name_of

COMPILE = pytest.mark.parametrize("compile", ["functions", "all", "xla"])


def on_a_disc(**options):
    ball = lambda x, r: x @ x - 2 * r**2
    return al.Solver(lambda x, _: jnp.sum(x), [1.0, 0.5], ineq=ball, args=(1.0,), **options)


def to_the_end(solver, state):
    while not state.done:
        state = solver.step(state)
    return state


@COMPILE
def test_new_values_trace_and_compile_nothing(compile, dtype):
    calls = []

    def f(x, given):
        calls.append(1)
        return given["weight"] * jnp.sum(jnp.abs(x - given["centre"]) + (x - given["centre"]) ** 2)

    first = {"weight": 1.0, "centre": np.zeros(2)}
    solver = al.Solver(f, np.ones(2), bounds=(-9, 9), args=(first,), compile=compile)
    start, centre = solver.solve(), jnp.full(2, 3.0)
    calls.clear()
    with compilations() as compiled:
        found = [
            solver.solve(args=({"weight": 2, "centre": [3, 4]},), warm_start=start),
            solver.solve(args={"weight": np.float32(2), "centre": centre}, bounds=(None, 2)),
            solver.solve(x0=[-5, 5], bounds=(0.5, None)),
            solver.solution(to_the_end(solver, solver.init())),
        ]
    assert not calls and not compiled and all(each.success for each in found)
    assert_allclose([each.x for each in found], [[3, 4], [2, 2], [0.5, 0.5], [0, 0]], atol=1e-3)


def test_a_compiled_solution_prints_its_values():
    text = repr(al.Solver(lambda x: x**2, 3.0, bounds=(2, 2)).solve())
    assert "CONVERGED" in text and "x          2" in text


def test_what_was_first_given_is_its_own():
    centre, start, weights = np.ones(2), np.zeros(2), np.ones(2)
    solver = al.Solver(lambda x, a: weights @ (x**2 - a) ** 2, start + 3, args=(centre,))
    state = solver.init(args=(centre,))
    centre[:], weights[:] = 4, -1
    assert_allclose([solver.solve().x, solver.solution(to_the_end(solver, state)).x], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"x0": np.zeros(3)}, r"x0 has shape \(3,\).* shape \(2,\)"),
        ({"x0": {"a": np.zeros(2)}}, "x0 has shapes"),
        ({"bounds": (0, 1)}, "bounds are given"),
        ({"args": (np.zeros(2),)}, "args has"),
        ({"args": (np.zeros(3), 2, np.arange(2))}, r"args\[0\] has shape \(3,\)"),
        ({"args": (np.zeros(2), 3, np.arange(2))}, r"args\[1\] is 3"),
        ({"args": (np.zeros(2), 2, np.zeros(2))}, r"args\[2\] has dtype float64"),
        ({"warm_start": 1}, "warm_start"),
    ],
)
def test_another_shape_or_structure_is_refused_by_name(given, named):
    f = lambda x, centre, power, order: jnp.sum((x[order] - centre) ** power)
    solver = al.Solver(f, np.zeros(2), args=(np.zeros(2), 2, np.arange(2)))
    for method in (solver.solve, solver.init):
        with pytest.raises((ValueError, TypeError), match=named):
            method(**given)


def test_a_state_or_a_precision_that_is_not_its_own_is_refused():
    solver = on_a_disc(compile="functions")
    with pytest.raises(ValueError, match="another problem"):
        al.Solver(jnp.sum, np.zeros(2)).step(solver.init())
    with pytest.raises(TypeError, match="init or step"):
        solver.step(solver.solve())
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solver.solve()


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_steps_to_the_answer(method):
    solver = on_a_disc(method=method, tol=1e-6)
    state, whole = solver.init(args=(2.0,)), solver.solve(args=(2.0,))
    for steps in range(whole.stats.steps + 1):
        so_far = solver.solution(state)
        assert not state.done and so_far.stats.steps == steps
        assert so_far.status == al.Status.MAX_STEPS and not so_far.success
        state = solver.step(state)
    assert state.done and eqx.tree_equal(whole, solver.solution(solver.step(state)))
    assert_allclose(whole.x, -2, atol=1e-3)


@COMPILE
@pytest.mark.slow
def test_an_unfinished_solve_gives_its_best_point(compile):
    solver = al.Solver(hs71, HS71_START, **HS71, history=True, max_steps=30, compile=compile)
    so_far = solver.solution(state := solver.step(solver.step(solver.step(solver.init()))))
    whole = solver.solution(to_the_end(solver, state))
    assert_allclose(so_far.x, whole.history.x[np.argmin(whole.history.feasibility[:4])])
    assert_allclose(whole.x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("compile", ["all", "xla"])
def test_steps_inside_jit_and_vmap(compile):
    solver, radii = on_a_disc(compile=compile), jnp.array([1.0, 2, 300])

    def by_hand(radius):
        first = solver.step(solver.init(args=(radius,)))
        last = jax.lax.while_loop(lambda state: ~state.done, solver.step, first)
        return solver.solution(last)

    found = jax.jit(jax.vmap(by_hand))(radii)
    assert found.success.all() and found.stats.backend == {"all": "native"}.get(compile, compile)
    assert_allclose(found.x[:, 0], -radii, rtol=1e-6)


def test_a_state_passes_into_and_out_of_jit():
    solver = on_a_disc()
    state = jax.jit(solver.step)(solver.step(solver.init(args=(2.0,))))
    assert solver.solution(state).stats.steps == 2
    assert_allclose(solver.solution(to_the_end(solver, state)).x, -2, atol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_solve_and_a_loop_of_warm_starts(dtype):
    solver = on_a_disc()

    def total(radii):
        follow = lambda last, r: ((found := solver.solve(args=r, warm_start=last)), found.x[0] ** 2)
        return jnp.sum(jax.lax.scan(follow, first, radii)[1])

    first = solver.solve()
    assert_allclose(jax.jit(jax.grad(total))(jnp.array([1.0, 2, 3])), [2, 4, 6], rtol=1e-3)


def test_new_indices_get_their_own_sparse_pattern():
    f, h = lambda x, _: jnp.sum((x - 1) ** 2), lambda x, held: x[held]
    solver = al.Solver(f, np.zeros(400), eq=h, args=(np.arange(200),), compile="functions")
    assert "200 of 80,000 in the Jacobian" in solver.describe()
    for held in (np.arange(200), np.arange(200, 400)):
        assert_allclose(solver.solve(args=(held,)).x, ~np.isin(range(400), held), atol=1e-6)


def test_a_model_as_x0_with_other_fixed_parts():
    class Model(eqx.Module):
        weights: jax.Array
        target: jax.Array

    first, other = (Model(jnp.zeros(2), jnp.array([k, 2 * k])) for k in (1, 2))
    solver = al.Solver(lambda m: al.Values(jnp.sum((m.weights - m.target) ** 2), aux="a"), first)
    for found in solver.solve(x0=other), solver.solution(to_the_end(solver, solver.init(x0=other))):
        assert_allclose([found.x.weights, found.x.target], [[2, 4]] * 2, atol=1e-6)
        assert found.aux == "a"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "2 variables, 1 inequality constraint\n"),
        ({}, "2 of 2 in the Jacobian, 2 of 4 in the Hessian"),
        ({}, "Back end: native"),
        ({"verbose": True}, "Back end: xla, because native code does not take verbose"),
        ({"compile": "xla"}, 'Back end: xla, because compile="xla"'),
        ({"method": al.PHR(), "max_seconds": 9}, "Back end: host, because max_seconds"),
        ({"method": al.PHR(inner=al.LBFGS())}, "Hessian: bfgs, because the method"),
        ({"linear_algebra": "matrix_free"}, "Linear algebra: matrix_free, because"),
    ],
)
def test_the_description(options, said):
    assert said in on_a_disc(**options).describe()


def test_a_description_under_jit_leaves_the_solver_whole():
    solver, said = on_a_disc(tol=1e-7, max_steps=99, method=al.PrimalDual(barrier=0.2)), []
    jax.jit(lambda: said.append(solver.describe()))()
    assert said == [solver.describe()] and solver.solve().success


@pytest.mark.parametrize(
    "change", [lambda own: setattr(own, "target", np.full(2, 3.0)), lambda own: own.target.fill(3)]
)
def test_an_object_that_has_changed_is_refused(change):
    class Settings:
        def __init__(self):
            self.target, self.itself, self.gap = np.ones(2), self, float("nan")

    settings = Settings()
    f = lambda x, own: jnp.sum((x - own.target) ** 2)
    solver = al.Solver(f, jnp.zeros(2), args=(settings,), compile="functions")
    assert np.allclose(solver.solve(args=(settings,)).x, 1)
    change(settings)
    with pytest.raises(ValueError, match=r"args\[0\], a Settings, has changed"):
        solver.solve(args=(settings,))


@pytest.mark.parametrize("compile", ["functions", "all"])
def test_strict_promotion_of_dtypes_holds_only_for_the_users_code(compile, dtype):
    f = lambda x: jnp.sum((x - 1) ** 2)
    with jax.numpy_dtype_promotion("strict"):
        found = al.Solver(f, jnp.zeros(2), ineq=lambda x: x @ x - 1, compile=compile).solve()
    assert found.success and np.allclose(found.x, 0.5**0.5, atol=1e-4)


def test_an_object_in_args_may_hold_an_equal_number_of_another_type_or_nan():
    box = SimpleNamespace(centre=1, unused=float("nan"))
    f = lambda x, box, flag: flag * (x - box.centre) ** 2
    solver = al.Solver(f, 0.0, args=(box, True), compile="functions")
    box.centre, box.unused = 1.0, float("nan")
    assert_allclose(solver.solve(args=(box, 1)).x, 1, atol=1e-6)
    box.centre = 2
    with pytest.raises(ValueError, match="has changed since"):
        solver.solve(args=(box, 1))
