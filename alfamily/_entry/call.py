"""What `minimize`, `multistart` and `sweep` share: from their arguments to a solver's inputs."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._drivers import choice
from .._drivers.batches import Batch
from .._drivers.clock import Clock
from .._drivers.solver import Inputs, Options, Solver, solver_of
from .._evaluation.cache import Cache
from .._evaluation.functions import TracedFunctions
from .._evaluation.partition import floats_as_data, split
from .._jaxpr.signature import content
from .._linalg.choice import choose_algebra
from .._linalg.interface import Algebra
from .._methods.interface import Method
from .._methods.primal_dual.method import PrimalDual
from .._problem.box import Box
from .._problem.layout import is_numbers
from .._problem.options import require_count, require_positive
from .._problem.problem import Point, Problem
from .._results.assembly import assemble
from .._solve import nodes
from .._solve.history import Watcher
from .._solve.job import Origin

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}
_DEFAULT_METHOD = PrimalDual()

_algebras: Cache[Algebra] = Cache(capacity=64)


def start_clock(compile: Any, max_seconds: Any) -> Clock:
    """Check the options that say how to run, and start to count the time."""
    if not isinstance(compile, str) or compile not in choice.CHOICES:
        raise ValueError(f"compile must be one of {choice.CHOICES}, but is {compile!r}.")
    if max_seconds is not None:
        require_positive("max_seconds", max_seconds)
    return Clock(None if max_seconds is None else float(max_seconds))


def configure(
    functions: TracedFunctions,
    data: list,
    limits: Any,
    origin: Origin,
    method: Any,
    linear_algebra: str,
    tol: Any,
    max_steps: int,
    history: bool = False,
    watcher: Watcher | None = None,
) -> tuple[Solver, Inputs]:
    method, dtype = _checked_method(method), functions.dtype
    if tol is None:
        tol = DEFAULT_TOL[dtype]
    else:
        require_positive("tol", tol)
    require_count("max_steps", max_steps, least=0)
    arrays, skeleton = split(method)
    options = Options(
        method=skeleton,
        algebra=_algebra(functions, data, linear_algebra, method.factorises),
        shapes=(limits.shape[-2:], *((a.shape, a.dtype) for a in arrays)),
        history_length=(max_steps + 1) * bool(history),
        watcher=watcher,
    )
    tol = jnp.asarray(tol, dtype) if isinstance(tol, jax.core.Tracer) else dtype.type(tol)
    inputs = Inputs(data, limits, arrays, tol, np.int32(min(max_steps, 2**31 - 1)), origin)
    return solver_of(functions, options, assemble), inputs


def cold_start(functions: TracedFunctions, x: Any) -> Origin:
    y: Any = np.zeros(nodes.row_count(functions), functions.dtype)
    return Origin(Point(x, y), np.False_, nodes.first_nodes(functions))


def as_batch(inputs: Inputs, data: list, own_limits: bool) -> Batch:
    """The starts vary; so do the limits if `own_limits`, and the `data` that are not `None`."""
    x = inputs.origin.point.x
    nothing = jax.tree.map(lambda _: None, inputs)
    own = nothing._replace(
        data=data + [None] * (len(inputs.data) - len(data)),
        limits=inputs.limits if own_limits else None,
        origin=nothing.origin._replace(point=Point(x, None)),  # pyright: ignore[reportArgumentType]
    )
    return Batch(jax.tree.map(lambda a, own: a if own is None else None, inputs, own), own)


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


def _algebra(functions: TracedFunctions, data: list, name: str, factorises: bool) -> Algebra:
    """A sparse pattern holds for any `args`, but only for the constants that it was found with."""
    key: Hashable = (functions, name, factorises)
    algebra, constants = _algebras.get(key), data[functions.array_count :]
    if algebra is not None and algebra.name != "sparse":
        return algebra

    def exact_key() -> Hashable:
        return key, *(None if isinstance(c, jax.core.Tracer) else content(c) for c in constants)

    if algebra is None or (algebra := _algebras.get(exact_key())) is None:
        known = [
            jax.eval_shape(lambda a: a, a)
            if place < functions.array_count or isinstance(a, jax.core.Tracer)
            else a
            for place, a in enumerate(data)
        ]
        box = Box(np.zeros((0, functions.x_layout.size), functions.dtype))  # pyright: ignore[reportArgumentType]
        problem = Problem(functions, known, box, nodes.first_nodes(functions))
        _algebras.put(key, algebra := choose_algebra(problem, name, factorises))
        if algebra.name == "sparse":
            _algebras.put(exact_key(), algebra)
    return algebra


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
