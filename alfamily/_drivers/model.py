"""A checked and traced problem, kept so that the same functions and shapes compile once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._evaluation.cache import Cache
from .._evaluation.partition import Float, Skeleton, floats_as_data, split
from .._evaluation.tracing import Statement, TracedFunctions
from .._linalg.choice import choose_algebra
from .._linalg.interface import Algebra
from .._methods.interface import Method
from .._methods.primal_dual.method import PrimalDual
from .._problem.box import Box
from .._problem.layout import Layout, is_numbers, strongly_typed
from .._problem.options import require_count, require_positive
from .._problem.problem import Problem
from .._solve import nodes
from .._solve.history import Watcher
from .._solve.job import Job
from . import compiler
from .devices import Pace

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}


class Options(NamedTuple):
    """The choices that change the compiled program."""

    method: Skeleton
    algebra: Algebra
    history_length: int = 0
    watcher: Watcher | None = None


class Inputs(NamedTuple):
    """The values that may change without a new compilation."""

    data: list
    limits: Any
    method: list
    tol: Any
    max_steps: Any


class Model:
    def __init__(self, functions: TracedFunctions, statement: Statement, data: list) -> None:
        self.functions = functions
        self.semi_infinite = [(c.lower.size, c.resolution) for c in statement.semi_infinite]
        self._algebras: dict[tuple, Algebra] = {}
        self.paces: dict[tuple, Pace] = {}
        self._outline = self.problem(
            jax.eval_shape(lambda data: data, data),
            np.zeros((0, functions.x_layout.size), functions.dtype),
        )
        self.row_count = self._outline.n_rows

    def problem(self, data: list, limits: Any) -> Problem:
        functions = self.functions
        first_nodes = tuple(
            nodes.first_nodes(
                functions.x_layout.size, math.prod(shape), dimensions, functions.dtype
            )
            for shape, (dimensions, _) in zip(
                functions.profile_shapes, self.semi_infinite, strict=True
            )
        )
        return Problem(functions, data, Box(limits), first_nodes)

    def job(self, options: Options, inputs: Inputs) -> Job:
        problem = self.problem(inputs.data, inputs.limits)
        return Job(
            problem=replace(problem, nodes=tuple(map(jnp.asarray, problem.nodes))),
            method=options.method.fill(inputs.method),
            tol=jnp.asarray(inputs.tol, self.functions.dtype),
            max_steps=jnp.asarray(inputs.max_steps, jnp.int32),
            algebra=options.algebra,
            resolutions=tuple(resolution for _, resolution in self.semi_infinite),
            history_length=options.history_length,
            watcher=options.watcher,
        )

    def configure(
        self, data: list, limits: Any, method: Any, linear_algebra: str, tol: Any, max_steps: int
    ) -> tuple[Options, Inputs]:
        method = _checked_method(method)
        dtype = self.functions.dtype
        if tol is None:
            tol = DEFAULT_TOL[dtype]
        else:
            require_positive("tol", tol)
        require_count("max_steps", max_steps, least=0)
        key = (linear_algebra, method.factorises)
        if key not in self._algebras:
            self._algebras[key] = choose_algebra(self._outline, *key)
        arrays, skeleton = split(method)
        tol = jnp.asarray(tol, dtype) if isinstance(tol, jax.Array) else dtype.type(tol)
        inputs = Inputs(data, limits, arrays, tol, np.int32(min(max_steps, 2**31 - 1)))
        return Options(skeleton, self._algebras[key]), inputs

    def kernel(
        self, function: Callable, *static: Any, flags: compiler.Flags = (), weight: int = 1
    ) -> Any:
        """`function(self, *static, ...)`, jitted. `weight` is its size, in single solves."""
        key = (self, function, *static, flags)
        if (found := _kernels.get(key)) is None:
            found = jax.jit(
                partial(function, self, *static), compiler_options=compiler.options(flags)
            )
            _kernels.put(key, found, weight)
        return found


# A compiled solve takes up to a thousand memory mappings, and Linux allows a process 65,530.
_kernels: Cache[Any] = Cache(capacity=32)
_models: Cache[Model] = Cache(capacity=64)


def model_of(statement: Statement, layout: Layout, dtype: np.dtype) -> tuple[Model, list]:
    """The model of a statement, and the data to call it with."""
    given, skeleton = split(statement)
    arrays: list[Any] = [float(a) if type(a) is Float else strongly_typed(a) for a in given]
    kinds = tuple((getattr(a, "shape", None), getattr(a, "dtype", float)) for a in arrays)
    key = (skeleton, kinds, layout, dtype, jax.config.read("jax_enable_x64"))
    if (model := _models.get(key)) is not None:
        return model, arrays
    captured: list = []
    functions = TracedFunctions(skeleton, arrays, layout, dtype, captured)
    model = Model(functions, statement, arrays + captured)
    if not captured:  # traced values that a function closes over are gone by the next call
        _models.put(key, model)
    return model, arrays + captured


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


_DEFAULT_METHOD = PrimalDual()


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
