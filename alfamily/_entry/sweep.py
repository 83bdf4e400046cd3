"""Many problems that differ in their data, in one call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._backends.clock import Clock
from .._backends.mesh import as_on_each_device, outside_any_other_mesh
from .._methods.interface import Method
from .._problem.arrays import stand_in
from .._problem.bounds import flat_limits, sides
from .._problem.layout import as_variables, batch_namespace
from .._problem.least_squares import LeastSquares
from .._problem.semi_infinite import SemiInfinite
from .._problem.tracing.partition import bits_if_key, is_array
from .._results.solution import Solution
from .arguments import as_args
from .single_use import SingleUse
from .starts import as_rows

_SWEEPABLE = ("x0", "args", "bounds")


@outside_any_other_mesh
def sweep(
    f: Callable[..., Any] | LeastSquares,
    x0: Any,
    *,
    in_axes: Mapping[str, Any] | None = None,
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
) -> Solution:
    """Solve a batch of problems that differ in `args`, bounds or start, as fast as `multistart`.

    It gives what `jax.vmap` of `minimize` would. The other arguments are those of `multistart`.

    Args:
        f: The objective.
        x0: The start.
        in_axes: What has a leading axis with an entry for each problem. Under the keys `"x0"`,
            `"args"` and `"bounds"`, 0 marks what varies and `None` what is shared, as in
            `jax.vmap`: `{"args": (None, 0)}` or `{"bounds": (None, 0)}`. The default is
            `{"args": 0}`.

    Returns:
        One solution whose arrays have a leading axis.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        radii = jnp.array([1.0, 2.0, 3.0])
        found = al.sweep(lambda x, r: x, 0.0, ineq=lambda x, r: x**2 - r**2, args=(radii,))
        assert jnp.allclose(found.fun, -radii, atol=1e-3)
        ```
    """
    clock = Clock()
    axes = {"args": 0} if in_axes is None else in_axes
    if not isinstance(axes, Mapping) or not set(axes) <= set(_SWEEPABLE):
        raise ValueError(
            f"in_axes must be a dict with keys among {_SWEEPABLE}, but is {in_axes!r}."
        )
    args, (lower, upper) = as_args(args), sides(bounds)
    (x_varies,) = _varying("x0", axes.get("x0"), [0])
    side_varies = _varying("bounds", axes.get("bounds"), (0, 0))
    layout, variables, constants, dtype = as_variables(x0, "x0", batched=x_varies)
    leaves, structure = jax.tree.flatten(args)
    varies = [
        v and is_array(leaf)
        for v, leaf in zip(_varying("args", axes.get("args"), args), leaves, strict=True)
    ]
    swept = [leaf for leaf, v in zip(leaves, varies, strict=True) if v]
    swept_sides = [side for side, v in zip((lower, upper), side_varies, strict=True) if v]
    count = _common_length(
        [*swept, *jax.tree.leaves(swept_sides), *(variables if x_varies else [])]
    )

    examples = [
        stand_in(jax.ShapeDtypeStruct(a.shape[1:], a.dtype)) if v else a
        for a, v in zip(leaves, varies, strict=True)
    ]
    example = layout.unflatten(np.zeros(layout.size, dtype), constants)
    with as_on_each_device(mesh):
        solver = SingleUse(
            clock,
            f,
            example,
            ineq=ineq,
            eq=eq,
            semi_infinite=semi_infinite,
            args=structure.unflatten(examples),
            method=method,
            tol=tol,
            max_steps=max_steps,
            linear_algebra=linear_algebra,
            compile=compile,
            max_seconds=max_seconds,
            hessian=hessian,
            relax=relax,
        )

    own = [
        bits_if_key(a) if v else None for a, v in zip(leaves, varies, strict=True) if is_array(a)
    ]
    limits = flat_limits(lower, upper, layout, dtype, [(count,) * v for v in side_varies])
    rows = as_rows(variables if x_varies else [a[None] for a in variables], dtype, "x0")
    rows = batch_namespace((rows, swept)).broadcast_to(rows, (count, layout.size))
    return solver.solve_batch(rows, limits, own, mesh, progress)


def _varying(name: str, axes: Any, tree: Any) -> list[bool]:
    """For each leaf of the tree, whether `axes`, a prefix of it, marks it with 0."""
    marks: list[bool] = []

    def mark(axis: Any, below: Any) -> None:
        if axis not in (0, None):
            raise ValueError
        marks.extend([axis == 0] * len(jax.tree.leaves(below)))

    try:
        jax.tree.map(mark, axes, tree, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f'in_axes["{name}"] must be 0, None, or a tuple of them that matches {name}, '
            f"but is {axes!r}."
        ) from None
    return marks


def _common_length(arrays: list) -> int:
    lengths = {np.shape(a)[:1] for a in arrays}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "What a sweep varies needs one common leading axis, but the shapes are "
            f"{[np.shape(a) for a in arrays]}. Mark what is shared with None in in_axes, "
            'as in in_axes={"args": (None, 0)}.'
        )
    return lengths.pop()[0]
