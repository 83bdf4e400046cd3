"""A problem that is traced once, and solved again and again."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax

from .._backends import dispatch
from .._backends.algorithm import Algorithm, Inputs
from .._backends.clock import Clock
from .._backends.packing import Packed
from .._backends.slices import Slice, phase_of
from .._compiler.devices import committed_device
from .._methods.interface import Method
from .._problem.layout import is_outermost, namespace
from .._problem.least_squares import LeastSquares
from .._problem.options import require_positive
from .._problem.semi_infinite import SemiInfinite
from .._problem.struct import Struct, static
from .._results.assembly import completed
from .._results.solution import Solution
from .._solve.attempt import Ending, Phase
from .._solve.history import Watcher
from .arguments import Arguments, Given
from .configuration import Configuration
from .description import description


class SolverState(Struct):
    """A solve in progress. It is a pytree, and holds the arguments that it was begun with."""

    _inputs: Inputs
    _packed: Packed
    _algorithm: Algorithm = static()

    @property
    def done(self) -> Any:
        """Whether the solve has ended, with or without success."""
        packed = jax.tree.map(namespace(self._packed).asarray, self._packed)
        return phase_of(packed) == Phase.DONE


class Solver:
    """A problem that is traced once, as `jax.jit` traces, and then solved for any new values.

    The arguments are those of `minimize`, apart from `warm_start`. Here `compile="auto"` means
    `"all"`, and `max_seconds` counts from each call of `solve`. All the methods work under `jit`
    and `vmap`, and `solve` works under `grad`.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        solver = al.Solver(lambda x, _: x, 0.0, ineq=lambda x, r: x**2 - r**2, args=(1.0,))
        first = solver.solve()
        assert abs(solver.solve(args=(2.0,), warm_start=first).x + 2) < 1e-3
        ```
    """

    _is_kept = True

    def __init__(
        self,
        f: Callable[..., Any] | LeastSquares,
        x0: Any,
        *,
        ineq: Callable[..., Any] | None = None,
        eq: Callable[..., Any] | None = None,
        bounds: Any = None,
        semi_infinite: SemiInfinite | Sequence[SemiInfinite] | None = None,
        args: Any = (),
        method: Method | None = None,
        tol: Any = None,
        max_steps: int = 1000,
        linear_algebra: str = "auto",
        history: bool = False,
        verbose: bool | Watcher = False,
        compile: str = "auto",
        max_seconds: float | None = None,
        hessian: str = "auto",
        relax: Any = None,
    ) -> None:
        if not isinstance(compile, str) or compile not in dispatch.CHOICES:
            raise ValueError(f"compile must be one of {dispatch.CHOICES}, but is {compile!r}.")
        if max_seconds is not None:
            require_positive("max_seconds", max_seconds)
        self._compile, self._max_seconds = compile, max_seconds and float(max_seconds)
        self._has_x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
        self._arguments = Arguments(f, x0, ineq, eq, bounds, semi_infinite, args, self._is_kept)
        self._functions = self._arguments.functions
        self._device = committed_device(jax.tree.leaves(x0))  # which the flat start has forgotten
        is_for_xla = dispatch.is_for_xla(self._functions, compile)
        self._configuration = Configuration(
            self._functions,
            method,
            tol,
            max_steps,
            linear_algebra,
            hessian,
            history,
            verbose,
            relax,
            is_for_xla,
        )
        self._prepare()

    def solve(
        self,
        *,
        x0: Any = None,
        bounds: Any = None,
        args: Any = None,
        warm_start: Solution | None = None,
    ) -> Solution:
        """Solve to the end. New values trace and compile nothing, and other shapes are refused.

        Args:
            x0: The start. Like `bounds` and `args`, it is by default the one first given.
            bounds: `(lower, upper)`. The solver must have been made with some.
            args: All the further arguments of the functions.
            warm_start: An earlier solution, whose point replaces that of `x0`.
        """
        given = self._read(x0, bounds, args, warm_start)
        device = self._device if x0 is None else committed_device(jax.tree.leaves(x0))
        with nullcontext() if device is None else jax.default_device(device):
            return completed(self._solve(given), self._functions, given.constants)

    def init(
        self,
        *,
        x0: Any = None,
        bounds: Any = None,
        args: Any = None,
        warm_start: Solution | None = None,
    ) -> SolverState:
        """The state before the first step. The arguments are those of `solve`."""
        algorithm, inputs = self._configured(self._read(x0, bounds, args, warm_start))
        inputs = _owned(inputs)
        _, packed = dispatch.run(algorithm, inputs, self._compile, Clock(), None, Slice(0))
        return SolverState(inputs, jax.device_put(packed), algorithm)

    def step(self, state: SolverState) -> SolverState:
        """Take one step, as `stats.steps` counts them. Once `state.done`, it changes nothing."""
        _, packed = self._resume(state, Slice(steps=1, resumes=True))
        return replace(state, _packed=jax.device_put(packed))

    def solution(self, state: SolverState) -> Solution:
        """The result. Before `state.done`, it is the best point so far, with `MAX_STEPS`."""
        found, _ = self._resume(state, Slice(resumes=True, interrupt=Ending.MAX_STEPS))
        return completed(found, self._functions, self._arguments.constants_in(state._inputs.data))

    def describe(self) -> str:
        """The sizes, the linear algebra, the Hessian and the back end, each with its reason.

        It makes the native code if that has not been done, since only that shows whether it can.
        """
        first = self._arguments.first
        return description(
            self._configuration, self._algorithm, first, self._compile, self._max_seconds
        )

    def _prepare(self) -> None:
        """Make all the choices, so that no later call has to."""
        first = self._arguments.first
        self._arguments.first = _owned(first._replace(constants=[]))._replace(
            constants=dispatch.copied(first.constants)
        )
        self._algorithm = self._algorithm_for(self._arguments.first)
        self._configuration.numbers = _owned(self._configuration.numbers)
        if self._compile == "auto":
            self._compile = "functions" if self._algorithm.needs_host(self._max_seconds) else "all"

    def _algorithm_for(self, given: Given) -> Algorithm:
        return self._configuration.algorithm(given, self._functions.parts.kink_count > 0)[0]

    def _require_same_precision(self) -> None:
        if jax.config.jax_enable_x64 != self._has_x64:  # pyright: ignore[reportAttributeAccessIssue]
            raise ValueError(
                f"This Solver was made with jax_enable_x64={self._has_x64}, and needs that setting."
            )

    def _read(self, *arguments: Any) -> Given:
        self._require_same_precision()
        return self._arguments.read(*arguments)

    def _configured(self, given: Given) -> tuple[Algorithm, Inputs]:
        algorithm = self._algorithm
        if given.data is not self._arguments.first.data and self._arguments.has_indices:
            other = self._algorithm_for(given)  # a sparse pattern may rest on them
            algorithm = algorithm if other.options == algorithm.options else other
        return algorithm, self._configuration.inputs(algorithm, given)

    def _solve(self, given: Given) -> Solution:
        clock = Clock(self._max_seconds)
        return dispatch.run(*self._configured(given), self._compile, clock)[0]

    def _resume(self, state: SolverState, asked: Slice) -> tuple[Any, Any]:
        if not isinstance(state, SolverState):
            raise TypeError(f"state must come from init or step, but is {state!r:.100}.")
        if state._algorithm.functions is not self._algorithm.functions:
            raise ValueError("state comes from a Solver of another problem.")
        if state._packed.integers.ndim != 1:
            raise ValueError("state is a batch. Call the method under jax.vmap.")
        self._require_same_precision()
        given = (state._algorithm, state._inputs, self._compile, Clock(), state._packed)
        return dispatch.run(*given, asked)


def _owned(tree: Any) -> Any:
    """With copies of the NumPy arrays, which the caller may write to; on the device if possible."""
    tree = dispatch.copied(tree)
    arrays = eqx.filter(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), tree) if is_outermost() else tree
