"""What `minimize`, `multistart` and `sweep` share: from their arguments to a solver's inputs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._backends import choice
from .._backends.algorithm import Inputs, Options, Solver, solver_of
from .._backends.clock import Clock
from .._methods.interface import Method
from .._methods.primal_dual.method import PrimalDual
from .._problem.layout import is_numbers
from .._problem.options import require_count, require_positive
from .._problem.problem import Point
from .._problem.tracing.functions import TracedFunctions
from .._problem.tracing.partition import floats_as_data, split
from .._results.assembly import assemble
from .._solve.context import Origin
from .._solve.history import Watcher
from .._solve.semi_infinite import nodes
from .algebra import Wanted, algebra_for
from .hessian import is_exact
from .warm_start import fitting_model

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}
_DEFAULT_METHOD = PrimalDual()


def start_clock(compile: Any, max_seconds: Any) -> Clock:
    """Check the options that say how to run, and start to count the time."""
    if not isinstance(compile, str) or compile not in choice.CHOICES:
        raise ValueError(f"compile must be one of {choice.CHOICES}, but is {compile!r}.")
    if max_seconds is not None:
        require_positive("max_seconds", max_seconds)
    return Clock(None if max_seconds is None else float(max_seconds))


class Call(NamedTuple):
    """The arguments that every entry point has, in the forms that a solver takes."""

    functions: TracedFunctions
    data: list
    limits: Any
    origin: Origin
    method: Any
    linear_algebra: str
    hessian: str
    tol: Any
    max_steps: int
    history: bool = False
    watcher: Watcher | None = None
    swept: frozenset[int] = frozenset()
    """The places in `data` that hold only an example of what a sweep varies."""

    def configure(self, rounds_kinks: bool) -> tuple[Solver, Inputs]:
        functions, data, dtype = self.functions, self.data, self.functions.dtype
        method, tol = _checked_method(self.method), _checked_tol(self.tol, dtype)
        require_unwrapped(functions, data)
        require_count("max_steps", self.max_steps, least=0)
        if not (second_order := is_exact(functions, self.hessian, method.second_order)):
            method = method.for_first_derivatives()
        if rounds_kinks:
            functions = functions.rounded
            data = [*data, np.zeros(functions.parts.kink_count, dtype)]
        wanted = Wanted(functions, self.linear_algebra, method.factorises, second_order)
        algebra = algebra_for(wanted, data, self.swept)
        origin = self.origin._replace(model=None)
        if method.factorises and not second_order:
            blank = algebra.blank_model(functions.x_layout.size, dtype)
            origin = origin._replace(model=fitting_model(self.origin.model, blank))
        arrays, skeleton = split(method)
        options = Options(
            method=skeleton,
            algebra=algebra,
            second_order=second_order,
            shapes=(self.limits.shape[-2:], *((a.shape, a.dtype) for a in arrays)),
            history_length=(self.max_steps + 1) * bool(self.history),
            watcher=self.watcher,
        )
        max_steps = np.int32(min(self.max_steps, 2**31 - 1))
        inputs = Inputs(data, self.limits, arrays, tol, max_steps, origin)
        return solver_of(functions, options, assemble), inputs


def cold_start(functions: TracedFunctions, x: Any) -> Origin:
    y: Any = np.zeros(nodes.row_count(functions), functions.dtype)
    return Origin(Point(x, y), np.False_, nodes.first_nodes(functions))


def as_args(args: Any) -> tuple:
    """`args` as a tuple, with lists of numbers as vectors."""
    args = args if type(args) is tuple else (args,)
    if not args:
        return args

    def is_vector(node: Any) -> bool:
        return type(node) is list and is_numbers(node)

    args = jax.tree.map(
        lambda leaf: np.asarray(leaf) if is_vector(leaf) else leaf,
        args,
        is_leaf=lambda node: is_vector(node) or isinstance(node, eqx.Module),
    )
    return floats_as_data(args)


def require_unwrapped(functions: TracedFunctions, data: list) -> None:
    """JAX would cut NumPy's 64-bit integers to 32 bits without a word."""
    for place, array in enumerate(data[: functions.array_count]):
        if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "iu":
            continue
        kept = jax.dtypes.canonicalize_dtype(array.dtype)
        if kept != array.dtype and np.any(array.astype(kept) != array) and functions.reads(place):
            raise OverflowError(
                f"args holds integers from {array.min()} to {array.max()}, which do not fit in "
                f'{kept}. Give them as floats, or call jax.config.update("jax_enable_x64", True).'
            )


def _checked_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return dtype.type(DEFAULT_TOL[dtype])
    require_positive("tol", tol)
    return jnp.asarray(tol, dtype) if isinstance(tol, jax.core.Tracer) else dtype.type(tol)


def _checked_method(method: Any) -> Method:
    if method is None:
        return _DEFAULT_METHOD
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance. Add parentheses: method={method.__name__}().")
    raise TypeError(
        f"method must be one such as al.PrimalDual() or al.PHR(), but is {method!r:.100}."
    )
