"""Programs of the kind that JAX users write, for `benchmarks.whole` to time from a new process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .workloads import WORKLOADS


@dataclass
class Program:
    f: Callable
    x0: Any
    ineq: Callable | None = None
    eq: Callable | None = None
    bounds: tuple = (-np.inf, np.inf)
    cases: list[tuple] = field(default_factory=lambda: [()])
    """The `args` of each solve."""
    starts: np.ndarray | None = None
    """With these, each case is a multistart."""
    is_sweep: bool = False
    follow: Callable | None = None
    """In a closed loop with warm starts, the next `args` from the last answer and its `args`."""
    slsqp_mode: Callable = jax.jacrev
    slsqp_tol: float = 1e-9
    slsqp_scale: float = 1.0
    close: float = 1e-4
    """How much higher than SLSQP's the objective may be, relatively."""


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def textbook(name: str, count: int) -> Program:
    use_float64()
    workload = WORKLOADS[name]
    problem, starts = workload.problem(), workload.starts(count)
    _, g, h = workload.model(starts[0], np)
    ineq, eq = problem.g if g else None, problem.h if h else None
    return Program(
        problem.f, starts[0], ineq, eq, workload.bounds, starts=starts if count > 1 else None
    )


def cartpole() -> Program:
    """A swing-up by multiple shooting: 304 variables and 248 equalities."""
    use_float64()
    dt, goal = 2 / 60, np.array([1, np.pi, 0, 0])

    def rates(s: Any, u: Any) -> Any:
        sin, cos, spin = jnp.sin(s[1]), jnp.cos(s[1]), s[3]
        mass = 1 + 0.3 * sin**2
        cart = (u + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / mass
        pole = -(u * cos + 0.15 * spin**2 * cos * sin + 1.3 * 9.81 * sin) / (0.5 * mass)
        return jnp.array([s[2], spin, cart, pole])

    def shoot(s: Any, u: Any) -> Any:
        def runge_kutta(s: Any, _: None, h: float = dt / 2) -> tuple:
            a = rates(s, u)
            b = rates(s + h / 2 * a, u)
            c = rates(s + h / 2 * b, u)
            return s + h / 6 * (a + 2 * b + 2 * c + rates(s + h * c, u)), None

        return jax.lax.scan(runge_kutta, s, length=2)[0]

    def defects(z: Any) -> Any:
        s, u = z[:244].reshape(61, 4), z[244:]
        return jnp.concatenate([s[0], (s[1:] - jax.vmap(shoot)(s[:-1], u)).ravel(), s[-1] - goal])

    z0 = np.r_[np.outer(np.linspace(0, 1, 61), goal).ravel(), np.zeros(60)]
    upper = np.r_[np.tile([2, np.inf, np.inf, np.inf], 61), np.full(60, 20)]
    return Program(
        lambda z: dt * jnp.sum(z[244:] ** 2),
        z0,
        eq=defects,
        bounds=(-upper, upper),
        slsqp_mode=jax.jacfwd,
        slsqp_tol=1e-8,
        close=0.02,
    )


def driving() -> Program:
    """Model-predictive control of a car past an obstacle: 80 ticks, in float32."""

    @jax.jit
    def car(s: Any, u: Any) -> Any:
        turning = s[3] * jnp.tan(u[1]) / 2.5
        return s + 0.1 * jnp.array([s[3] * jnp.cos(s[2]), s[3] * jnp.sin(s[2]), turning, u[0]])

    def path(plan: Any, s: Any) -> Any:
        return jax.lax.scan(lambda s, u: (car(s, u),) * 2, s, plan.reshape(25, 2))[1]

    def cost(plan: Any, s: Any) -> Any:
        states = path(plan, s)
        effort = jnp.sum(plan**2 * np.tile([0.1, 5], 25))
        return jnp.sum(states[:, 1] ** 2 + (states[:, 3] - 5) ** 2) + effort

    upper = np.tile([3, 0.5], 25)
    return Program(
        cost,
        np.zeros(50),
        lambda plan, s: 4 - jnp.sum((path(plan, s)[:, :2] - np.array([20, 0.5])) ** 2, 1),
        bounds=(-upper, upper),
        cases=[(np.array([0, 1.0, 0, 3]),)] * 80,
        follow=lambda plan, args: (car(args[0], plan[:2]),),
        slsqp_mode=jax.jacfwd,
        slsqp_tol=1e-4,
        close=0.02,
    )


def arm() -> Program:
    """Inverse kinematics of a seven-joint arm with jaxlie, for 200 poses, in float32."""
    from jaxlie import SE3, SO3

    along, up = [0, 0, 0, 0.0825, -0.0825, 0, 0.088], [0.333, 0, 0.316, 0, 0.384, 0, 0.107]
    twist = np.array([0, -1, 1, 1, -1, 1, 1]) * np.pi / 2
    lower = np.array([-2.9, -1.76, -2.9, -3.07, -2.9, -0.02, -2.9])
    upper = np.array([2.9, 1.76, 2.9, -0.07, 2.9, 3.75, 2.9])
    rest, link = (lower + upper) / 2, SE3.from_rotation_and_translation

    def hand(q: Any) -> Any:
        pose = SE3.identity()
        for i in range(7):
            pose @= link(SO3.from_x_radians(twist[i]), jnp.array([along[i], 0, 0]))
            pose @= link(SO3.from_z_radians(q[i]), jnp.array([0, 0, up[i]]))
        return pose

    joints = rest + (upper - lower) * np.random.default_rng(0).uniform(-0.3, 0.3, (200, 7))
    return Program(
        lambda q, pose: jnp.sum((q - rest) ** 2),
        rest,
        eq=lambda q, pose: (SE3(pose).inverse() @ hand(q)).log(),
        bounds=(lower, upper),
        cases=[(pose,) for pose in np.asarray(jax.jit(jax.vmap(hand))(joints).wxyz_xyz)],
        is_sweep=True,
        slsqp_mode=jax.jacfwd,
        slsqp_tol=1e-4,
        close=0.05,
    )


def acquisition() -> Program:
    """Bayesian optimisation with tinygp: three rounds of 64 starts, each with one more datum."""
    from jax.scipy.stats import norm
    from tinygp import GaussianProcess, kernels

    use_float64()
    random = np.random.default_rng(0)
    seen, starts = random.uniform(size=(42, 6)), random.uniform(size=(64, 6))
    values = np.sin(5 * seen[:, :3]).sum(1) * np.cos(3 * seen[:, 3])
    values -= ((seen[:, 4:] - 0.4) ** 2).sum(1)

    def minus_improvement(x: Any, seen: Any, values: Any) -> Any:
        kernel = kernels.Matern52(0.6, distance=kernels.distance.L2Distance())
        process = GaussianProcess(kernel, seen, diag=1e-4)
        mean, variance = process.predict(values, x[None], return_var=True)
        spread = jnp.sqrt(variance[0])
        z = (mean[0] - values.max()) / spread
        return -spread * (z * norm.cdf(z) + norm.pdf(z))

    return Program(
        minus_improvement,
        starts[0],
        lambda x, *_: jnp.array([x.sum() - 2.5, x[0] ** 2 + x[1] ** 2 - 0.5]),
        bounds=(0, 1),
        cases=[(seen[:count], values[:count]) for count in (40, 41, 42)],
        starts=starts,
    )


def portfolio() -> Program:
    """A long-only portfolio of 300 assets, in float32."""
    random = np.random.default_rng(0)
    returns = 0.004 * random.standard_t(5, (500, 5)) @ random.normal(0.5, 0.5, (5, 300))
    returns += random.normal(4e-4, 0.015, (500, 300))
    return Program(
        lambda w, covariance, mean: w @ covariance @ w,
        np.full(300, 1 / 300),
        lambda w, covariance, mean: 1 - mean @ w / jnp.quantile(mean, 0.8),
        lambda w, *_: w.sum() - 1,
        (0, 0.05),
        cases=[(jnp.array(np.cov(returns.T)), jnp.array(returns.mean(0)))],
        slsqp_tol=1e-6,
        slsqp_scale=1e4,
        close=1e-3,
    )


def epidemic() -> Program:
    """The mildest lockdown that caps an epidemic, through Diffrax, which has reverse mode only."""
    import diffrax

    use_float64()
    knots, days = np.linspace(0, 120, 12), np.linspace(0, 120, 41)

    def rates(day: Any, state: Any, plan: Any) -> Any:
        lockdown = jax.nn.softmax(-(((day - knots) / 11) ** 2)) @ plan
        infections = 0.3 * (1 - lockdown) * state[0] * state[1]
        return jnp.array([-infections, infections - 0.1 * state[1], lockdown**2 / 120])

    def course(plan: Any) -> Any:
        term, start = diffrax.ODETerm(rates), jnp.array([0.99, 0.01, 0])
        options = {
            "saveat": diffrax.SaveAt(ts=days),
            "stepsize_controller": diffrax.PIDController(1e-7, 1e-9),
        }
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 120, 0.5, start, plan, **options).ys

    def cost(plan: Any) -> Any:
        healthy, _, effort = course(plan)[-1]
        return effort + 0.1 * (1 - healthy)

    return Program(cost, np.full(12, 0.4), lambda plan: course(plan)[:, 1] - 0.08, bounds=(0, 0.9))


def pipes() -> Program:
    """The cheapest eight pipes. Their friction comes from a `while_loop`: forward mode only."""
    use_float64()
    flows, lengths = np.linspace(0.2, 0.03, 8), np.linspace(300, 800, 8)

    def excess_head(d: Any) -> Any:
        def colebrook(r: Any) -> Any:
            return -2 * jnp.log10(1e-4 / (3.7 * d) + 2.51e-6 * r * np.pi * d / (4 * flows))

        r = jax.lax.while_loop(
            lambda r: jnp.max(abs(colebrook(r) - r)) > 1e-13, colebrook, jnp.full(8, 7.0)
        )
        return jnp.sum(8 * lengths * flows**2 / (9.81 * (np.pi * r) ** 2 * d**5)) - 30

    return Program(
        lambda d: lengths @ d**1.5,
        np.full(8, 0.3),
        excess_head,
        bounds=(0.05, 1),
        slsqp_mode=jax.jacfwd,
    )


def topology() -> Program:
    """The stiffest beam of 243 finite elements. Each value of f solves a linear system."""
    use_float64()
    wide, high = 27, 9
    n, freedoms = wide * high, 2 * (wide + 1) * (high + 1)
    material = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    cx, cy, element = np.array([-1, 1, 1, -1]), np.array([-1, -1, 1, 1]), np.zeros((8, 8))
    for p, q in zip(cx / 3**0.5, cy / 3**0.5, strict=True):
        strain = np.zeros((3, 8))
        strain[0, ::2] = strain[2, 1::2] = cx * (1 + cy * q) / 2
        strain[1, 1::2] = strain[2, ::2] = cy * (1 + cx * p) / 2
        element += strain.T @ material @ strain / 4
    i, j = np.divmod(np.arange(n), high)
    corners = (i * (high + 1) + j)[:, None] + [0, high + 1, high + 2, 1]
    own = np.stack([2 * corners, 2 * corners + 1], -1).reshape(n, 8)
    held = np.r_[2 * np.arange(high + 1), 2 * wide * (high + 1) + 1]
    free = np.setdiff1d(np.arange(freedoms), held)
    load = -1.0 * (free == 2 * high + 1)
    blur = np.maximum(0, 1.5 - np.hypot(i[:, None] - i, j[:, None] - j))
    blur = jnp.array(blur / blur.sum(1, keepdims=True))

    def compliance(x: Any) -> Any:
        parts = (1e-6 + (blur @ x) ** 3)[:, None, None] * element
        stiffness = jnp.zeros((freedoms, freedoms)).at[own[:, :, None], own[:, None]].add(parts)
        return load @ jax.scipy.linalg.solve(stiffness[free][:, free], load, assume_a="pos")

    def volume(x: Any) -> Any:
        return jnp.mean(blur @ x) - 0.5

    return Program(compliance, np.full(n, 0.5), volume, bounds=(0, 1), slsqp_tol=1e-6, close=0.03)


def counterfactual() -> Program:
    """For 20 inputs, the nearest that a ReLU network scores 3, in float32. They lie on kinks."""
    random = np.random.default_rng(0)
    shapes = ((30, 64), (64, 64), (64, 1))
    first, second, last = (jnp.array(random.normal(size=s) * (2 / s[0]) ** 0.5) for s in shapes)
    return Program(
        lambda x, given: jnp.sum((x - given) ** 2),
        np.zeros(30),
        lambda x, _: 3 - jax.nn.relu(jax.nn.relu(x @ first) @ second) @ last,
        bounds=(-3, 3),
        cases=[(given,) for given in random.normal(size=(20, 30)).astype(np.float32)],
        slsqp_tol=1e-4,
        close=0.03,
    )


PROGRAMS: dict[str, Callable[[], Program]] = {
    "one_solve": partial(textbook, "hs71", 1),
    "starts_100": partial(textbook, "hs71", 100),
    "starts_2000": partial(textbook, "hs71", 2000),
    "packing": partial(textbook, "spread8", 500),
    **{build.__name__: build for build in (cartpole, driving, arm, acquisition, portfolio)},
    **{build.__name__: build for build in (epidemic, pipes, topology, counterfactual)},
}
