"""As in a cluster job: one core, JAX's own precision, and XLA's default flags."""

import os
import re

import jax
import jax.numpy as jnp
import pytest

import alfamily as al
from tests.problems import METHODS, name_of, output_of, python

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")

BACKENDS = {"functions": "host", "all": "native", "xla": "xla"}
PRELUDE = """
import os
cores = sorted(os.sched_getaffinity(0))
os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])
import jax, jax.numpy as jnp, numpy as np, alfamily as al

def check(solution, fun):
    assert np.all(solution.success) and np.allclose(solution.fun, fun, 1e-3, 1e-3), solution
"""


def on_one_core(code):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output_of(python(PRELUDE + code, env=environment))


@pytest.mark.slow
def test_every_method():
    on_one_core(f"""
def f(x):
    return jnp.sum(jnp.linalg.solve(2 * jnp.eye(2), x))

for name in {[name_of(method) for method in METHODS]}:
    check(al.minimize(f, jnp.zeros(2), ineq=lambda x: x @ x - 2, method=getattr(al, name)()), -1)
check(al.multistart(f, np.eye(2), ineq=lambda x: x @ x - 2, compile="all").solutions, -1)
""")


@pytest.mark.parametrize("compile", ["functions", "all", "xla"])
@pytest.mark.slow
def test_each_back_end(compile):
    """The point of a ball that is nearest to (3, 4) is its radius times (0.6, 0.8)."""
    on_one_core(f"""
compile, backend = {compile!r}, {BACKENDS[compile]!r}
f, ball = lambda x, r: jnp.sum((x - jnp.array([3, 4])) ** 2), lambda x, r: x @ x - r**2
problem = dict(ineq=ball, args=(1.0,), compile=compile)
solver = al.Solver(f, jnp.zeros(2), **problem)
for found in (solver.solve(), al.multistart(f, np.eye(2), **problem).solutions):
    check(found, 16)
    assert np.all(np.asarray(found.stats.backend) == backend), found.stats
if compile != "functions":
    slope = jax.jit(jax.grad(lambda r: solver.solve(args=(r,)).x.sum()))(2.0)
    assert np.isclose(slope, 1.4, 1e-3), slope
""")


@pytest.mark.slow
def test_a_semi_infinite_constraint_on_the_host_and_under_jit():
    on_one_core("""
def band(x, t):
    error = x[0] + x[1] * t - t**2
    return jnp.array([error, -error]) - x[2]

def width(x):
    return jnp.linalg.solve(jnp.array([[1.0, x[0]], [0.0, 1.0]]), jnp.array([x[2], 0.0]))[0]

solve = lambda start: al.minimize(width, start, semi_infinite=al.SemiInfinite(band, 0, 1))
check(solve(jnp.zeros(3)), 1 / 8)  # Chebyshev's
check(jax.jit(solve)(jnp.zeros(3)), 1 / 8)
""")


@pytest.mark.slow
def test_the_sparse_and_matrix_free_paths():
    """The sparse arrays are large enough for XLA to copy them on another thread, if asked."""
    on_one_core("""
def solve(start, path):
    f, pairs = lambda x: jnp.sum((x - 1) ** 2), lambda x: x[::2] + x[1::2]
    return al.minimize(f, start, eq=pairs, linear_algebra=path)

compiled = jax.jit(solve, static_argnums=1)
for path, n in (("matrix_free", 200), ("sparse", 60_000)):
    for each in (solve, *[compiled] * 5):
        check(each(jnp.linspace(-1, 2, n), path), n)
""")


@pytest.mark.parametrize("rows", ["none", "ineq", "eq", "semi_infinite"])
@pytest.mark.parametrize("method", [METHODS[0], al.PHR(), al.RegularizedNewton()], ids=name_of)
def test_no_empty_vector_is_joined(method, rows):
    """See `arrays.joined` for what one core would make of that."""

    def answer(radius):
        ball = lambda x, t=0: x @ x - radius
        given = {rows: al.SemiInfinite(ball, 0, 1) if rows == "semi_infinite" else ball}
        given.pop("none", None)
        return al.minimize(
            lambda x: jnp.sum((x - radius) ** 2), jnp.ones(2), method=method, compile="xla", **given
        ).x

    text = jax.jit(jax.jacrev(answer) if method is METHODS[0] else answer).lower(1.0).as_text()
    joins = re.findall(r"stablehlo\.concatenate .* : \((.*)\) -> (.*)", text)
    is_empty = re.compile(r"[<x]0x").search
    assert joins and not [
        parts for parts, whole in joins if is_empty(parts) and not is_empty(whole)
    ]
