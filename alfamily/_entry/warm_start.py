"""Start from an earlier solution."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._drivers.model import Model
from .._evaluation.partition import is_array
from .._problem.layout import Layout, flatten
from .._problem.problem import Point
from .._results.solution import ActiveSet, Solution
from .._solve import nodes
from .._solve.job import Job


class WarmStart(NamedTuple):
    x: list
    ineq: list
    eq: list
    semi_infinite: tuple[ActiveSet, ...]


def read(earlier: Any, model: Model) -> WarmStart:
    """The arrays of a solution, once they are known to fit this problem."""
    if not isinstance(earlier, Solution):
        raise TypeError(
            f"warm_start must be the Solution of an earlier solve, but is {earlier!r:.100}. "
            "Give a point as x0, and from a multistart give its `best`."
        )
    functions = model.functions
    variables = [
        a for a in jax.tree.leaves(earlier.x) if is_array(a) and jnp.result_type(a).kind == "f"
    ]
    found = [a.multipliers.shape[:-1] for a in earlier.semi_infinite]
    if found != functions.profile_shapes:
        _refuse("semi-infinite constraints", found, functions.profile_shapes)
    return WarmStart(
        _fitting("x", variables, functions.x_layout),
        _fitting("ineq", jax.tree.leaves(earlier.multipliers.ineq), functions.ineq_layout),
        _fitting("eq", jax.tree.leaves(earlier.multipliers.eq), functions.eq_layout),
        earlier.semi_infinite,
    )


def _fitting(name: str, leaves: list, layout: Layout) -> list:
    found, expected = [a.shape for a in leaves], [s for s in layout.shapes if s is not None]
    if found != expected:
        _refuse(name, found, expected)
    return leaves


def _refuse(name: str, found: list, expected: list) -> None:
    raise ValueError(
        f"warm_start comes from another problem, or from a batch: the shapes of its {name} are "
        f"{found}, but here they are {expected}. To reuse only the point, give x0=earlier.x."
    )


def resume(warm: WarmStart, model: Model, job: Job) -> tuple[Job, Point]:
    """The start, and the job with nodes where the semi-infinite constraints were active."""
    dtype = model.functions.dtype
    constraints = model.functions.skeleton.fill(job.problem.data).semi_infinite
    seeded = [
        nodes.seeded(own, constraint.unit(active.t).astype(dtype), active.multipliers.astype(dtype))
        for own, constraint, active in zip(
            job.problem.nodes, constraints, warm.semi_infinite, strict=True
        )
    ]
    y = flatten([*warm.ineq, *(y for _, y in seeded), *warm.eq], dtype)
    problem = replace(job.problem, nodes=tuple(own for own, _ in seeded))
    y = problem.admissible(jnp.where(jnp.isfinite(y), y, 0))
    return replace(job, problem=problem), Point(flatten(warm.x, dtype), y)
