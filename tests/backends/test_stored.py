"""A solve whose programs come from the cache on disk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al
from alfamily._backends import algorithm, host, native
from alfamily._compiler.cache import Cache
from alfamily._problem.tracing import trace
from tests.gpu.stand_in import with_gpus
from tests.problems import HS71, HS71_START, HS71_X, hs71, output_of, project_on_ball, python


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Runs a function as a new process would. It gives the result, and whether it was made."""
    translations = []
    for module, name in ((host, "to_numpy"), (native, "native_program")):
        real = getattr(module, name)
        counting = lambda *given, real=real: translations.append(real) or real(*given)
        monkeypatch.setattr(module, name, counting)

    def run(function, folder=tmp_path):
        monkeypatch.setenv("ALFAMILY_CACHE_DIR", str(folder))
        for module in (algorithm, trace):
            monkeypatch.setattr(module, "_latest", Cache(capacity=32))
        translations.clear()
        return function(), bool(translations)

    return run


def line(p):
    return p[0] * jnp.exp(p[1] * jnp.arange(5)) - jnp.array([1, 2, 4, 8, 17])


STARTS = np.random.default_rng(0).uniform(1, 5, (9, 4))
WAYS = {
    "host": lambda: al.minimize(hs71, HS71_START, **HS71),
    "host, batch": lambda: al.multistart(hs71, STARTS, method=al.PHR(), **HS71).solutions,
    "host, fit": lambda: al.minimize(al.LeastSquares(line), jnp.ones(2), history=True),
    "host, eigenvalues": lambda: al.minimize(
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + 1)[-1] + x @ x, jnp.arange(3.0)
    ),
    "native": lambda: al.Solver(hs71, HS71_START, **HS71).solve(),
    "native, batch": lambda: al.multistart(hs71, STARTS, compile="all", **HS71).solutions,
    "native, derivative": lambda: jax.jacrev(lambda at: project_on_ball(at, 1.0).x)(jnp.ones(2)),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_hit_translates_nothing_and_changes_no_bit(way, dtype, afresh):
    runs = [afresh(WAYS[way], ""), afresh(WAYS[way]), afresh(WAYS[way])]
    assert [was_translated for _, was_translated in runs] == [True, True, False]
    for found, _ in runs[1:]:
        jax.tree.map(lambda *both: assert_array_equal(*both, strict=True), found, runs[0][0])


@pytest.mark.slow
def test_a_kernel_for_a_gpu_is_kept(afresh):
    solve = lambda: jax.vmap(lambda at: project_on_ball(at, 1.0).x)(jnp.array([[3.0, 4], [0, 2]]))
    assert afresh(solve)[1]
    with with_gpus() as machine:
        (first, is_new), (second, is_new_again) = afresh(solve), afresh(solve)
    assert is_new and not is_new_again and len(machine.launches) >= 2
    assert_array_equal(first, second)
    assert_allclose(second, [[0.6, 0.8], [0, 1]], atol=1e-6)


def in_a_scan(number):
    return jax.lax.scan(lambda total, _: (total + number, None), 0.0, length=2)[0]


def with_a_rule():
    square = jax.custom_jvp(lambda x: (x - 3) ** 2)
    square.defjvp(lambda x, t: (square(*x), 2 * (x[0] - 3) * t[0]))
    return square


EDITS = {  # a function of a number, and where its least is
    "closed over": (lambda k: lambda x: (x - k) ** 2, lambda k: k),
    "operation": (
        lambda k: lambda x: (x - (jnp.sin, jnp.cos)[k == 2](1.0)) ** 2,
        {1: np.sin(1), 2: np.cos(1)}.get,
    ),
    "index": (lambda k: lambda x: (x - jnp.arange(3.0)[np.array([int(k)])][0]) ** 2, lambda k: k),
    "in a scan": (lambda k: lambda x: (x - in_a_scan(k)) ** 2, lambda k: 2 * k),
    "in a jit": (lambda k: jax.jit(lambda x: (x - k) ** 2), lambda k: k),
}


@pytest.mark.parametrize("compile", ["functions", pytest.param("all", marks=pytest.mark.slow)])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_function_is_solved_as_it_is_now(edit, compile, afresh):
    function, least = EDITS[edit]
    for k in (1.0, 2.0):
        found, is_new = afresh(lambda k=k: al.minimize(function(k), 0.0, compile=compile))
        assert_allclose(found.x, least(k), atol=1e-7)
    assert is_new == (edit != "closed over")


class Mine(al.PHR):
    pass


@pytest.mark.parametrize("own", ["method", "rule", "callback"])
def test_nothing_is_kept_of_a_solve_that_runs_code_of_the_users(own, afresh, tmp_path):
    options = {"method": {"method": Mine()}, "rule": {}, "callback": {"verbose": lambda *_: False}}
    f = with_a_rule() if own == "rule" else lambda x: (x - 3) ** 2
    found, _ = afresh(lambda: al.minimize(f, 0.0, **options[own]))
    assert abs(found.x - 3) < 1e-6 and not any(tmp_path.iterdir())


@pytest.mark.parametrize("compile", ["functions", "all"])
@pytest.mark.parametrize("is_jitted", [False, True])
def test_no_file_holds_the_data_that_a_function_closes_over(is_jitted, compile, afresh, tmp_path):
    data, offset = np.random.default_rng(0).normal(size=3), 0.123456789
    f = lambda x: jnp.sum((x - data) ** 2) + offset
    found, _ = afresh(
        lambda: al.minimize(jax.jit(f) if is_jitted else f, 0 * data, compile=compile)
    )
    assert_allclose(found.x, data, atol=1e-7)
    files = [path.read_bytes() for path in tmp_path.iterdir()]
    assert len(files) == (not is_jitted)
    assert not any(a.tobytes() in file for a in np.r_[data, offset] for file in files)


@pytest.mark.slow
def test_another_process_finds_the_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("ALFAMILY_CACHE_DIR", str(tmp_path))
    code = """
        import sys, jax.numpy as jnp, alfamily as al
        from alfamily._backends import host, native
        from tests.problems import HS71, HS71_START, hs71
        if sys.argv[1] == "again":
            host.to_numpy = native.native_program = None
        f = lambda x: hs71(x) + jnp.linalg.eigvalsh(jnp.diag(x - x) + jnp.diag(jnp.arange(4.0)))[0]
        print(*al.minimize(f, HS71_START, **HS71).x, *al.Solver(hs71, HS71_START, **HS71).solve().x)
    """
    first, second = (output_of(python(code, run)) for run in ("first", "again"))
    assert first == second
    assert_allclose(np.array(first.split(), float), np.tile(HS71_X, 2), atol=1e-3)
