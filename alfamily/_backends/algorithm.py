"""One problem with one method: what a driver runs, and the home of all that is made from it."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.cache import Cache
from .._compiler.collector import uncollected
from .._linalg.interface import Algebra
from .._problem.box import Box
from .._problem.problem import Problem
from .._problem.tracing.functions import TracedFunctions
from .._problem.tracing.partition import Skeleton
from .._solve import phases as stages
from .._solve.context import Job, Origin
from .._solve.history import Watcher
from .._solve.phases import Solve

Made = TypeVar("Made")


class Options(NamedTuple):
    """The choices that change the solver's trace."""

    method: Skeleton
    algebra: Algebra
    second_order: bool
    shapes: Hashable
    """Of the bounds, and of the method's arrays."""
    history_length: int = 0
    watcher: Watcher | None = None


class Inputs(NamedTuple):
    """The values that may change from call to call with nothing traced or compiled anew."""

    data: list
    limits: Any
    method: list
    tol: Any
    max_steps: Any
    origin: Origin


Report = Callable[[Job, Inputs, Solve, bool], Any]
"""What the user gets of an ended solve. The flag tells whether a kernel ran it."""


class Solver:
    def __init__(self, functions: TracedFunctions, options: Options, report: Report) -> None:
        self.functions, self.options, self._report = functions, options, report
        self.host_seconds: dict[bool, float] = defaultdict(float)
        """An estimate of the work done on the host so far, in batches and in single solves."""
        self.has_met_a_kink = False
        self.begin_once = jax.jit(self.begin)
        """Traced once, for its shapes and for its values."""

    def job(self, inputs: Inputs, out_of_time: Array | bool = False) -> Job:
        inputs, options = jax.lax.stop_gradient(inputs), self.options
        return Job(
            problem=Problem(
                self.functions,
                inputs.data,
                Box(inputs.limits),
                inputs.origin.nodes,
                second_order=options.second_order,
            ),
            method=options.method.fill(inputs.method),
            tol=inputs.tol,
            max_steps=inputs.max_steps,
            out_of_time=jnp.asarray(out_of_time, bool),
            algebra=options.algebra,
            history_length=options.history_length,
            watcher=options.watcher,
            kinks=self.functions.parts.kink_names,
            rough=self.functions.parts.rough,
            rounds_kinks=self.functions.rounds_kinks,
        )

    def begin(self, inputs: Inputs) -> Solve:
        return stages.begin(self.job(inputs), jax.lax.stop_gradient(inputs.origin))

    def finish(self, inputs: Inputs, solve: Solve, is_compiled: bool) -> Any:
        """The result's derivatives come through `inputs`. The solve itself has none."""
        return self._report(self.job(inputs), inputs, solve, is_compiled)

    def kept(self, key: Hashable, make: Callable[[], Made], weight: int = 1) -> Made:
        """Make a driver's program once. `weight` is its compiled size, in single solves."""
        if (found := _programs.get((self, key))) is None:
            with uncollected():
                _programs.put((self, key), found := make(), weight)
        return found


# A compiled solve takes up to a thousand memory mappings, and Linux allows a process 65,530.
_programs: Cache[Any] = Cache(capacity=32)
_solvers: Cache[Solver] = Cache(capacity=64)


def solver_of(functions: TracedFunctions, options: Options, report: Report) -> Solver:
    if (solver := _solvers.get(key := (functions, options, report))) is None:
        _solvers.put(key, solver := Solver(*key))
    return solver
