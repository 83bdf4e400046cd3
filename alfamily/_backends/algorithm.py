"""One method applied to one problem: what a back end runs, and the owner of what is compiled."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.cache import Cache
from .._compiler.memory import Garbage, uncollected
from .._compiler.target import Target
from .._linalg.interface import Algebra
from .._linalg.portability import portable
from .._problem.box import Box
from .._problem.problem import Hessian, Problem
from .._problem.relaxation import Relaxation
from .._problem.tracing.functions import TracedFunctions
from .._problem.tracing.partition import Skeleton
from .._solve import phases
from .._solve.attempt import Ending
from .._solve.context import Context, Guess
from .._solve.history import Watcher
from .._solve.phases import State
from .packing import Packing

Made = TypeVar("Made")


class Backend(IntEnum):
    HOST = 0
    NATIVE = 1
    XLA = 2


class Options(NamedTuple):
    """The choices that change the trace of a solve."""

    method: Skeleton
    has_inner_solver: bool
    algebra: Algebra
    hessian: Hessian
    shapes: Hashable
    """Of the bounds, and of the method's arrays."""
    relax: Hashable
    """The structure of that input."""
    history_length: int = 0
    watcher: Watcher | None = None


class Inputs(NamedTuple):
    """The values that may change from call to call with nothing traced or compiled anew."""

    data: list
    limits: Any
    method: list
    tol: Any
    max_steps: Any
    relax: Relaxation | None
    guess: Guess


Run = Callable[..., Any]
"""`run(function, like, *given)` is `function(differentiate, *given)`, which is shaped `like` that.

`differentiate(problem, point)` gives first and second derivatives. The result itself has none.
"""

Assemble = Callable[[Context, Inputs, State, Array, Run | None], Any]
"""What the user gets of an ended solve, which ran on the given `Backend`."""


class Algorithm:
    def __init__(self, functions: TracedFunctions, options: Options, assemble: Assemble) -> None:
        self.functions, self.options, self._assemble = functions, options, assemble
        self.init = jax.jit(self._init)  # so that it is traced once for its shapes and its values
        self.host_seconds: dict[bool, float] = defaultdict(float)
        """An estimate of the work done on the host so far, in batches and in single solves."""
        self.has_met_a_kink = False
        self._kept: dict[Hashable, Any] = {}
        self._weight = 0

    def as_key(self) -> tuple:
        return self.functions, self.options

    def needs_host(self, max_seconds: float | None) -> bool:
        """A kernel looks at the clock only between steps, and some steps' work has no bound."""
        has_long_steps = self.options.has_inner_solver or not self.options.algebra.has_entries
        return max_seconds is not None and has_long_steps

    def steps_on_host(self, compile: str, max_seconds: float | None) -> bool:
        """Whether it must, however much work there is."""
        return compile == "functions" or self.needs_host(max_seconds)

    @property
    def has_effects(self) -> bool:
        return self.options.watcher is not None or not self.functions.can_be_batched

    def on(self, target: Target) -> "Algorithm":
        """Only this process's CPU can call the host to factorise. The state is the same."""
        if target.is_this_cpu or not self.options.algebra.keeps_a_factor:
            return self

        def make() -> Algorithm:
            options = self.options._replace(algebra=portable(self.options.algebra))
            return algorithm_for(self.functions, options, self._assemble)

        return self.kept(portable, make)

    def context(self, inputs: Inputs, interrupt: Array | Ending = Ending.RUNNING) -> Context:
        inputs, options = jax.lax.stop_gradient(inputs), self.options
        return Context(
            problem=Problem(
                self.functions,
                inputs.data,
                Box(self.functions.lifting.limits(inputs.limits)),
                inputs.guess.nodes,
                hessian=options.hessian,
            ),
            method=options.method.fill(inputs.method),
            tol=inputs.tol,
            max_steps=inputs.max_steps,
            interrupt=jnp.asarray(interrupt, jnp.int32),
            algebra=options.algebra,
            history_length=options.history_length,
            watcher=options.watcher,
            kinks=self.functions.parts.kink_names,
            rough=self.functions.parts.rough,
            rounds_kinks=self.functions.rounds_kinks,
        )

    def _init(self, inputs: Inputs) -> State:
        return phases.init(self.context(inputs), jax.lax.stop_gradient(inputs.guess))

    def solution(
        self, inputs: Inputs, state: State, backend: Array | Backend, run: Run | None = None
    ) -> Any:
        """Given a way to `run` their work, it has derivatives. They come through `inputs`."""
        backend = jnp.asarray(backend, jnp.int32)
        return self._assemble(self.context(inputs), inputs, state, backend, run)

    def packing(self, example: Inputs) -> Packing[State]:
        return self.kept(Packing, lambda: Packing(self.init.eval_shape(example)), weight=0)

    def solution_like(self, example: Inputs) -> Any:
        """With shapes in place of its arrays."""

        def solution(inputs: Inputs) -> Any:
            return self.solution(inputs, self.init(inputs), Backend.HOST)

        return self.kept(Assemble, lambda: jax.eval_shape(solution, example), weight=0)

    def kept(self, key: Hashable, make: Callable[[], Made], weight: int = 1) -> Made:
        """Make a back end's program once. `weight` is its compiled size, in single solves."""
        if key not in self._kept:
            with uncollected():
                self._kept[key] = make()
            self._weight += weight
            _forgotten.add(_latest.put((self.functions, self.options), self, self._weight))
        return self._kept[key]


# A compiled solve takes up to a thousand memory mappings, and Linux allows a process 65,530.
_latest: Cache[Algorithm] = Cache(capacity=32)
_forgotten = Garbage(most_weight=8)  # making so many takes far longer than a collection


def algorithm_for(functions: TracedFunctions, options: Options, assemble: Assemble) -> Algorithm:
    return _latest.get((functions, options)) or Algorithm(functions, options, assemble)
