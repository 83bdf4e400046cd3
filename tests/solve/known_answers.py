"""Problems whose one answer is known in closed form, and the same problems in other units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import alfamily as al


class Known(NamedTuple):
    """In units where the answer and its distance from the start are both about 1."""

    f: Callable
    start: np.ndarray
    answer: np.ndarray
    ineq: Callable | None = None
    """It takes x, and a function that gives an array's entries other units."""
    eq: Callable | None = None
    bounds: tuple | None = None
    is_fit: bool = False


def quadratic(random, n=6, m=8):
    root, rows, x = random.normal(size=(n, n)), random.normal(size=(m, n)), random.normal(size=n)
    hessian, is_active, sizes = (
        root @ root.T / n + np.eye(n),
        np.arange(m) < 3,
        random.uniform(0.1, 1, m),
    )
    q, limits = -hessian @ x - rows.T @ (is_active * sizes), rows @ x + ~is_active * sizes
    return Known(
        lambda x: x @ hessian @ x / 2 + q @ x,
        np.zeros(n),
        x,
        lambda x, scaled: scaled(rows @ x - limits),
    )


def vertex(random, n=4):
    """A linear programme with more active rows than variables, and one equality given twice."""
    rows, plane, x = (
        random.normal(size=(n + 3, n)),
        random.normal(size=n),
        random.uniform(0.5, 1.5, n),
    )
    cost, planes = -rows.T @ random.uniform(0.2, 1, n + 3) + plane, np.outer([1, 0.3], plane)
    return Known(
        lambda z: cost @ z,
        np.ones(n),
        x,
        lambda z, scaled: scaled(rows @ (z - x)),
        lambda z, scaled: scaled(planes @ z - planes @ x),
        (np.zeros(n), np.full(n, 3.0)),
    )


def sphere(random, n=4):
    cost = random.normal(size=n)
    return Known(
        lambda x: cost @ x,
        np.ones(n),
        -cost / np.linalg.norm(cost),
        lambda x, scaled: scaled(jnp.stack([x @ x - 1])),
    )


def valley(random):
    """Rosenbrock's, with the floor cut off by a bound."""
    edge = random.uniform(0.3, 0.9)
    return Known(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        np.array([-1.2, 1]),
        np.array([edge, edge**2]),
        bounds=(np.full(2, -np.inf), np.array([edge, np.inf])),
    )


def entropy(random, n=5):
    energy = random.normal(size=n)
    answer = n * np.exp(-energy) / np.exp(-energy).sum()
    return Known(
        lambda x: x @ (jnp.log(x) + energy),
        np.ones(n),
        answer,
        eq=lambda x, scaled: scaled(jnp.stack([x.sum() - n])),
        bounds=(np.zeros(n), np.full(n, np.inf)),
    )


def decay(random):
    t, answer = np.linspace(0, 4, 30), random.uniform(0.5, 2, 3)
    model = lambda p, exp: p[0] * exp(-p[1] * t) + p[2]
    return Known(
        lambda p: model(p, jnp.exp) - model(answer, np.exp), np.ones(3), answer, is_fit=True
    )


def line(random):
    t = np.linspace(5, 6, 20)
    seen = 1.5 * t - 1 + random.normal(0, 0.01, t.size)
    return Known(lambda p: p[0] * t + p[1] - seen, np.zeros(2), np.polyfit(t, seen, 1), is_fit=True)


def lasso(random, n=5):
    target = 2 * random.normal(size=n)
    answer = np.sign(target) * np.maximum(abs(target) - 1, 0)
    return Known(lambda x: jnp.sum((x - target) ** 2) / 2 + jnp.abs(x).sum(), np.ones(n), answer)


def cone(random, n=4):
    """The projection on it, from outside it and its polar."""
    target = random.normal(size=n)
    norm = np.linalg.norm(target[1:])
    target[0] = random.uniform(-0.5, 0.5) * norm
    answer = (target[0] + norm) / 2 * np.r_[1, target[1:] / norm]

    def inside(x, scaled):
        x = scaled(jnp.ones(1))[0] * x
        return al.SecondOrderCone(x[0], x[1:])

    return Known(lambda x: jnp.sum((x - target) ** 2), np.ones(n), answer, inside)


def matrix(random, n=3):
    """The nearest semidefinite one. A congruence keeps the cone."""
    basis, upper = np.linalg.qr(random.normal(size=(n, n)))[0], np.triu_indices(n)
    values, places = np.r_[-1, random.uniform(0.5, 2, n - 1)], np.zeros((n, n), int)
    places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
    target, answer = (basis * own @ basis.T for own in (values, np.maximum(values, 0)))

    def inside(x, scaled):
        units = jnp.sqrt(scaled(jnp.ones(n)))
        return al.Semidefinite(jnp.outer(units, units) * x[places])

    return Known(
        lambda x: jnp.sum((x[places] - target) ** 2), np.eye(n)[upper], answer[upper], inside
    )


def contact(random, n=4):
    """A linear complementarity problem with a definite matrix."""
    root, is_on, sizes = random.normal(size=(n, n)), np.arange(n) % 2, random.uniform(0.3, 1.5, n)
    stiffness, answer = root @ root.T / n + np.eye(n), is_on * sizes
    gaps = (1 - is_on) * sizes - stiffness @ answer
    return Known(
        lambda x: 0 * x.sum(),
        np.zeros(n),
        answer,
        lambda x, scaled: al.Complementary(scaled(x), scaled(stiffness @ x + gaps)),
    )


def rod(random, cells=40):
    """Heated towards an eigenvector of the differences, with rows as people write them."""
    h, price = 1 / cells, random.uniform(0.005, 0.02)
    target, stiffness = (
        np.sin(np.pi * h * np.arange(1, cells)),
        (2 * np.sin(np.pi * h / 2) / h) ** 2,
    )
    heat, n = target / (1 + price * stiffness**2), cells - 1
    return Known(
        lambda v: h * jnp.sum((v[:n] - target) ** 2 + price * v[n:] ** 2),
        np.zeros(2 * n),
        np.r_[heat, stiffness * heat],
        eq=lambda v, scaled: scaled(jnp.diff(jnp.pad(v[:n], 1), 2) + h * h * v[n:]),
    )


FAMILIES = (
    quadratic,
    vertex,
    sphere,
    valley,
    entropy,
    decay,
    line,
    lasso,
    cone,
    matrix,
    contact,
    rod,
)


def in_other_units(known, random, decades, shift, dtype, **options):
    """Solve for `units * (x + offset)`. It gives the solution, and its error in x."""
    factors = lambda size: 10 ** random.uniform(-decades, decades, size)
    units, offset = factors(known.start.size), shift * random.normal(size=known.start.size)
    in_f, constant = factors(1)[0], shift * random.normal()
    seeds = random.integers(2**31, size=2)

    def own(z):
        return z / units - offset

    def rows(function, seed):
        def with_units(z):
            draws = np.random.default_rng(seed)
            return function(own(z), lambda a: a * 10 ** draws.uniform(-decades, decades, a.shape))

        return function and with_units

    if known.is_fit:
        f = al.LeastSquares(lambda z: in_f**0.5 * known.f(own(z)))
    else:
        f = lambda z: in_f * (known.f(own(z)) + constant)
    solution = al.minimize(
        f,
        jnp.asarray(units * (known.start + offset), dtype),
        ineq=rows(known.ineq, seeds[0]),
        eq=rows(known.eq, seeds[1]),
        bounds=known.bounds and tuple(units * (side + offset) for side in known.bounds),
        **options,
    )
    error = abs(own(np.asarray(solution.x, float)) - known.answer).max()
    return solution, error / max(1, abs(known.answer).max())
