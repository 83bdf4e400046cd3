"""Many solves of one problem, from different starts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._backends.clock import Clock
from .._backends.mesh import as_on_each_device, outside_any_other_mesh
from .._methods.interface import Method
from .._problem.least_squares import LeastSquares
from .._problem.semi_infinite import SemiInfinite
from .._results.runs import MultistartResult
from .single_use import SingleUse
from .starts import is_count, read_starts


@outside_any_other_mesh
def multistart(
    f: Callable[..., Any] | LeastSquares,
    starts: Any,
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
) -> MultistartResult:
    """Solve one problem from many starts, far faster than one at a time.

    A short batch runs on the host, and a long one in compiled lanes: on every CPU core, or on a
    GPU. It also works under `jit`, `vmap` and `grad`. The arguments not listed here are those of
    `minimize`.

    Args:
        f: The objective.
        starts: The starts, with a leading axis on every array; or how many to draw. Drawn starts
            fill the box of the bounds, which must be finite and give the shape of x.
        key: A `jax.random` key that shifts the drawn starts. Without one they are always the same.
        mesh: Spreads the starts over these devices. With several processes, each makes the same
            call and gets the whole result.
        progress: Whether to show a bar. It has no effect under a JAX transformation.

    Returns:
        All the solutions, the best, and the distinct minima.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        runs = al.multistart(lambda x: jnp.cos(x) + x / 10, 100, bounds=(0.0, 12.0))
        assert abs(runs.best.x - 3.0414) < 1e-2 and len(runs.distinct()) == 3
        ```
    """
    clock = Clock()
    if key is not None and not is_count(starts):
        raise ValueError("key draws starts, so give it with their number, not with the starts.")
    layout, constants, limits, rows = read_starts(starts, bounds, key)
    example = layout.unflatten(np.zeros(layout.size, rows.dtype), constants)
    with as_on_each_device(mesh):
        solver = SingleUse(
            clock,
            f,
            example,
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
    return MultistartResult(solver.solve_batch(rows, limits, [], mesh, progress), rows)
