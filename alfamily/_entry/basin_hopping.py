"""A search for the best of very many minima."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.sharding import Mesh

from .._backends.clock import Clock
from .._backends.mesh import as_on_each_device, outside_any_other_mesh
from .._methods.interface import Method
from .._problem.layout import Layout, as_variables, flatten, is_outermost, namespace
from .._problem.least_squares import LeastSquares
from .._problem.options import require_count
from .._problem.semi_infinite import SemiInfinite
from .._results.runs import MultistartResult, best_first
from .._results.solution import Solution
from .._search import driver
from .._search.hopping import Hopping
from .._search.minima import KEPT
from .._search.moves import Region
from .._search.rows import without_derivatives
from .starts import draw, no_starts, read_starts
from .trial_solver import TrialSolver

USUAL_SOLVES = 2000  # seconds for a hundred variables, and several restarts of each chain


@outside_any_other_mesh
def basin_hopping(
    f: Callable[..., Any] | LeastSquares,
    starts: Any = None,
    *,
    key: jax.Array | None = None,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: Any = None,
    semi_infinite: SemiInfinite | Sequence[SemiInfinite] | None = None,
    args: Any = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: int = 1000,
    linear_algebra: str = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
    compile: str = "auto",
    max_seconds: float | None = None,
    hessian: str = "auto",
    relax: Any = None,
    max_solves: int | None = None,
    target: Any = None,
    perturb: Callable[[jax.Array, Any], Any] | None = None,
) -> MultistartResult:
    """Search for the best of very many local minima, by hopping from one to a better one nearby.

    It ends at `target`, `max_solves` or `max_seconds`, or on Ctrl-C, with the best so far. It also
    works under `jit`, `vmap` and `grad`. The arguments not listed here are those of `multistart`.

    Args:
        f: The objective.
        starts: What is solved first: points on a leading axis, how many to draw, or an earlier
            result to go on from. With none, the bounds must be finite and give the shape of x.
        key: A `jax.random` key. The same key, or none, gives the same search.
        max_solves: The most local solves. The default is 2,000, or no limit beside `max_seconds`.
        target: A value of f that is good enough.
        perturb: A JAX function `perturb(key, x)` that gives the start of a hop from the minimum
            `x`. By default the search makes its own moves, and learns their size.

    Returns:
        Up to 64 of the best distinct minima, best first, and in `search` the record of
        improvements. If no solve succeeded, it holds the points with the least violation.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al


        def rastrigin(x):
            return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


        runs = al.basin_hopping(rastrigin, bounds=(jnp.full(6, -5.0), 7.0), target=1e-3)
        assert runs.best.fun < 1e-3 and runs.search.solves < 2000
        ```
    """
    clock = Clock()
    max_solves = _checked_budget(max_solves, max_seconds, mesh)
    key = jax.random.key(0) if key is None else key
    minima = _minima_of(starts) if isinstance(starts, MultistartResult | Solution) else None
    given = starts if minima is None else minima.x
    read = no_starts(bounds) if starts is None else read_starts(given, bounds, key)
    layout, constants, limits, rows = read
    rows = namespace(rows).asarray(rows)  # the search itself runs on the host
    with as_on_each_device(mesh):
        solver = TrialSolver(
            clock,
            limits,
            mesh,
            max_solves,
            f=f,
            x0=layout.unflatten(np.zeros(layout.size, rows.dtype), constants),
            ineq=ineq,
            eq=eq,
            semi_infinite=semi_infinite,
            args=args,
            method=method,
            tol=tol,
            max_steps=max_steps,
            linear_algebra=linear_algebra,
            compile=compile,
            max_seconds=max_seconds,
            hessian=hessian,
            relax=relax,
        )
    if starts is None:
        rows = draw(solver.chain_count, limits, key)
    hopping = Hopping(
        solve=solver.solve_trials,
        starts=solver.cold(rows) if minima is None else solver.warm(rows, minima),
        region=Region.of(*without_derivatives((limits, rows)), layout),
        perturb=None if perturb is None else _on_rows(perturb, layout, constants),
        key=key,
        chain_count=solver.chain_count,
        max_solves=max_solves or driver.UNLIMITED,
        max_steps=solver.max_steps,
        target=_checked_target(target),
    )
    record = starts.search if isinstance(starts, MultistartResult) else None
    if is_outermost():
        search = partial(driver.run, hopping, record, clock, progress)
        (found, trials, _), record = solver.on_its_device(search)
    else:
        (_, trials, _), record = driver.run_traced(hopping, record)
        found = solver.with_derivatives(trials)
    return MultistartResult(solver.completed(found), trials.point.x, record)


def _checked_budget(max_solves: Any, max_seconds: Any, mesh: Any) -> int | None:
    if max_seconds is not None and not is_outermost():
        raise ValueError(
            "max_seconds cannot be kept under jit, vmap or grad. Use max_solves, or call it "
            "outside them."
        )
    if max_seconds is not None and getattr(mesh, "is_multi_process", False):
        raise ValueError(
            "max_seconds cannot be kept on several processes, whose clocks would disagree. "
            "Use max_solves."
        )
    if max_solves is None:
        return USUAL_SOLVES if max_seconds is None else None
    require_count("max_solves", max_solves)
    return min(int(max_solves), driver.UNLIMITED)


def _checked_target(target: Any) -> Any:
    if target is None or isinstance(target, jax.core.Tracer):
        return -math.inf if target is None else target
    if np.ndim(target) or np.asarray(target).dtype.kind not in "iuf" or np.isnan(target):
        raise ValueError(f"target must be a value of f, but is {target!r:.100}.")
    return float(target)


def _minima_of(earlier: MultistartResult | Solution) -> Solution:
    """The best of them, with a leading axis on each floating-point array."""
    found = earlier.solutions if isinstance(earlier, MultistartResult) else earlier
    if np.ndim(found.status) == 0:
        return jax.tree.map(lambda a: a[None] if eqx.is_inexact_array(a) else a, found)
    if np.ndim(found.status) > 1:
        raise ValueError("starts is a batch of results. Call basin_hopping under jax.vmap.")
    return found[best_first(found)[:KEPT]]


def _on_rows(perturb: Any, layout: Layout, constants: list) -> Callable:
    if not callable(perturb):
        raise TypeError(f"perturb must be a function of a key and x, but is {perturb!r:.100}.")

    def flat(key: jax.Array, x: jax.Array) -> jax.Array:
        found, variables, *_ = as_variables(perturb(key, layout.unflatten(x, constants)), "perturb")
        if found != layout:
            raise ValueError(f"perturb must return a point with {layout}, but gave {found}.")
        return flatten(variables, x.dtype)

    return jax.jit(lambda key, x: jax.vmap(flat)(jax.random.split(key, len(x)), x))
