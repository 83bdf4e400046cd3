"""The workloads for a GPU. Each is made from a count, and then has a call for us and for a peer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import alfamily as al

from . import records, workloads
from .plants import INF, PLANTS, Plant

Run = Callable[[], tuple[Any, Any]]
"""It gives the answers to compare, and whether each solve succeeded."""


class Workload(NamedTuple):
    make: Callable[[int], Run]
    count: int
    peer: Callable[[int], Run] | None = None
    has_many_minima: bool = False
    """If so, rounding may take some starts to another."""


def outcome(solve: Callable[[], Any]) -> tuple[Any, Any]:
    found = getattr(found := solve(), "solutions", found)
    return found.fun, found.success


def uniform(low: Any, high: Any, *shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).uniform(low, high, shape))


def starts(name: str, method: Any, count: int) -> Run:
    workload = workloads.WORKLOADS[name]
    problem = workload.problem()
    given = dict(ineq=problem.g, eq=problem.h, bounds=workload.bounds, method=method)
    return partial(
        outcome, partial(al.multistart, problem.f, jnp.asarray(workload.starts(count)), **given)
    )


def circles(count: int) -> Run:
    """Thirty equal circles in a square."""
    problem, rows = records.circles(30, 0.09), uniform(0, [1] * 60 + [0.01], count, 61)
    given = dict(ineq=problem.ineq, bounds=problem.bounds)
    return partial(outcome, partial(al.multistart, problem.f, rows, **given))


def chain(count: int, joints: int = 40) -> Run:
    """It has a length of 2, and hangs between two points that are 1 apart."""

    def links(x: Any) -> Any:
        gaps = jnp.diff(jnp.vstack([jnp.zeros(2), x, jnp.array([1.0, 0])]), axis=0)
        return jnp.sum(gaps**2, axis=1) * (joints + 1) ** 2 / 4 - 1

    along = np.linspace(0, 1, joints + 2)[1:-1]
    rows = np.c_[along, along * (along - 1)] + uniform(-0.03, 0.03, count, joints, 2)
    solve = partial(al.multistart, lambda x: x[:, 1].mean(), rows, eq=links, bounds=(-2, 2))
    return partial(outcome, solve)


def arm(count: int) -> Run:
    """The angles and torques at which three links reach a point, with the tip nearly at rest."""
    masses = 3 - np.maximum.outer(range(3), range(3))

    def f(x: Any, _: Any) -> Any:
        angles, torques = x[:3], x[3:]
        inertia = masses * jnp.cos(angles[:, None] - angles) + np.eye(3) / 10
        spin = jnp.linalg.solve(inertia, torques - np.diag(masses) * jnp.cos(angles))
        sideways, down = 1 + jnp.sin(angles) @ spin, jnp.cos(angles) @ spin
        return sideways**2 + down**2 + torques @ torques / 20

    def miss(x: Any, target: Any) -> Any:
        return jnp.stack([jnp.cos(x[:3]).sum(), jnp.sin(x[:3]).sum()]) - target

    most, targets = np.repeat([3, 2.5], 3), uniform(0.7, 1.8, count, 2)
    given = dict(eq=miss, bounds=(-most, most), args=(targets,))
    return partial(outcome, partial(al.sweep, f, np.array([0.2, 0.8, 1.4, 0, 0, 0]), **given))


def peaks(count: int, by_peer: bool = False) -> Run:
    """Fit a Gaussian spot of five parameters to 5 by 5 pixels."""
    pixels, start = np.indices((5, 5)).reshape(2, -1), jnp.array([500, 2, 2, 1, 10.0])

    def misfit(p: Any, seen: Any) -> Any:
        squares = (pixels[0] - p[1]) ** 2 + (pixels[1] - p[2]) ** 2
        return p[0] * jnp.exp(-squares / (2 * p[3] ** 2)) + p[4] - seen

    def optimistix(seen: Any) -> tuple[Any, Any]:
        import optimistix as optx

        solver = optx.LevenbergMarquardt(1e-3, 1e-1)
        found = optx.least_squares(misfit, solver, start, seen, throw=False, max_steps=30)
        return jnp.sum(misfit(found.value, seen) ** 2) / 2, found.result == optx.RESULTS.successful

    true = uniform([400, 1.5, 1.5, 0.8, 5], [600, 2.5, 2.5, 1.2, 15], count, 5)
    seen = jax.vmap(misfit)(true, np.random.default_rng(1).normal(0, 5, (count, 25)))
    if by_peer:
        return partial(jax.jit(jax.vmap(optimistix)), seen)
    return partial(outcome, partial(al.sweep, al.LeastSquares(misfit), start, args=(seen,)))


def _our_qp(hessian: Any, q: Any, rows: Any, most: Any) -> Any:
    return al.minimize(
        lambda x: x @ hessian @ x / 2 + q @ x, 0 * q, ineq=lambda x: rows @ x - most
    ).x


def _qpax(hessian: Any, q: Any, rows: Any, most: Any) -> Any:
    import qpax

    with jax.default_matmul_precision("highest"):
        return qpax.solve_qp_primal(hessian, q, rows[:0], most[:0], rows, most)


def layer(n: int, m: int, solve: Callable, count: int) -> Run:
    """One training step through dense QPs."""
    random = np.random.default_rng(0)
    root = random.normal(size=(n, n)) / n**0.5
    hessian = jnp.asarray(root @ root.T + np.eye(n) / 2)
    q, rows = random.normal(0, 2, (count, n)), random.normal(0, n**-0.5, (count, m, n))

    @jax.jit
    @jax.vmap
    def step(q: Any, rows: Any, most: Any) -> tuple[Any, Any]:
        x, pull_back = jax.vjp(lambda q: solve(hessian, q, rows, most), q)
        is_inside = jnp.all(jnp.sum(rows * x, axis=1) - most < 1e-3)
        return x, is_inside & jnp.isfinite(pull_back(x)[0]).all()

    return partial(step, jnp.asarray(q), jnp.asarray(rows), uniform(0.2, 1.2, count, m))


def rollout(solve: Callable, count: int, ticks: int = 64) -> Run:
    """Robots drive at a goal, while a QP at each tick of a `scan` keeps them off six discs."""
    discs = jnp.array([[1, 0.1], [2, -0.9], [2, 1], [3, 0.2], [4, -0.8], [4, 1.1]])

    def tick(at: Any, _: None) -> tuple[Any, tuple]:
        rows = jnp.vstack([2 * (discs - at), jnp.eye(2), -jnp.eye(2)])
        most = jnp.append(2 * (jnp.sum((at - discs) ** 2, axis=1) - 0.16), jnp.ones(4))
        at += solve(jnp.eye(2), at - jnp.array([5.0, 0]), rows, most) / 10
        return at, (at[0], jnp.all(jnp.sum((at - discs) ** 2, axis=1) > 0.159))

    drive = jax.jit(jax.vmap(lambda at: jax.lax.scan(tick, at, length=ticks)[1]))
    return partial(drive, uniform([-1, -1.5], [0, 1.5], count, 2))


CAR = Plant(
    lambda xp, x, u: [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), 2 * x[3] * xp.tan(u[1]), u[0]],
    stages=16,
    tick=0.15,
    state_weights=np.array([1, 1, 0.1, 0.1]),
    input_weights=np.array([0.1, 0.5]),
    start=np.array([-8, 0, 0, 0.5]),
    most_state=np.array([INF, 3, INF, 1.5]),
    most_input=np.array([2, 0.6]),
)


def _off_the_pillars(z: dict, _: Any) -> Any:
    pillars = np.array([[-6, 0.2, 0.6], [-3.8, -0.6, 0.6], [-2, 0.5, 0.5]])
    return pillars[:, 2] ** 2 - jnp.sum((z["x"][1:, None, :2] - pillars[:, :2]) ** 2, axis=2)


def plans(plant: Plant, spread: list, ineq: Callable | None, count: int) -> Run:
    """A plan from each of many states around the plant's start."""
    states = plant.start + np.array(spread) * uniform(-1, 1, count, len(spread))
    each = [replace(plant, start=now).in_jax()["x0"] for now in np.asarray(states)]
    x0 = jax.tree.map(lambda *own: jnp.asarray(np.stack(own)), *each)
    given = plant.in_jax() | dict(x0=x0, ineq=ineq, args=(states,), in_axes={"x0": 0, "args": 0})
    return partial(outcome, partial(al.sweep, **given))


def one_plan(_: int) -> Run:
    return partial(outcome, al.Solver(**CAR.in_jax(), ineq=_off_the_pillars).solve)


def _with_peer(make: Callable, count: int, **named: bool) -> Workload:
    return Workload(partial(make, _our_qp), count, partial(make, _qpax), **named)


OTHER_METHODS = (
    "PHR GeneralizedQuadratic SmoothedSIP RegularizedNewton PiecewiseNCP PatternSearchNCP"
)
_MANY = partial(Workload, has_many_minima=True)
WORKLOADS = {
    "hs71": _MANY(partial(starts, "hs71", None), 2**19),
    **{
        f"hs71_{name}": _MANY(partial(starts, "hs71", getattr(al, name)()), 2**19)
        for name in OTHER_METHODS.split()
    },
    "hs100": Workload(partial(starts, "hs100", None), 2**18),
    "arm": _MANY(arm, 2**18),
    "peaks": Workload(peaks, 2**19, partial(peaks, by_peer=True)),
    "rollout": _with_peer(rollout, 2**12, has_many_minima=True),
    "qp4": _with_peer(partial(layer, 4, 8), 2**16),
    "spread8": _MANY(partial(starts, "spread8", None), 2**16),
    "thomson12": _MANY(partial(starts, "thomson12", None), 2**15),
    "chain40": _MANY(chain, 2**13),
    "car": _MANY(partial(plans, CAR, [0.5, 1, 0.5, 0.4], _off_the_pillars), 2**12),
    "circles30": _MANY(circles, 2**10),
    "quadrotor": _MANY(partial(plans, PLANTS["quadrotor"], [1] * 3 + [0.2] * 9, None), 2**10),
    "qp20": _with_peer(partial(layer, 20, 40), 2**12),
    "qp100": _with_peer(partial(layer, 100, 100), 2**9),
    "one_plan": Workload(one_plan, 1),
}
