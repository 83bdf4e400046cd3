"""The native back end: a solve as machine code of its own, on a CPU or on an NVIDIA GPU.

`_compiler.native` says why that is fast. A tiny problem is written out number by number. Any other
gets loops, and a sparse factorisation. In a batch, only a few solves run in step and wait for each
other, so even a method with loops inside its step loses little.
"""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.core.interface import Unsuited
from .._compiler.native.cuda.renderer import Broken, Team
from .._compiler.native.cuda.self_test import require_working
from .._compiler.native.function import Form, NativeFunction, multiplies_by_zero
from .._compiler.native.graph import TooLarge
from .._compiler.sparsity.sets import TooDense
from .._compiler.target import Target
from .._linalg.choice import ALWAYS_DENSE, DENSE_IF_COMPILED
from .._linalg.dense import Dense
from .._linalg.interface import Algebra
from .._linalg.native_dense import full_ldl
from .._linalg.native_sparse import NativeSparse
from .._linalg.sparse import Sparse
from .._problem.box import Box
from .._problem.problem import Problem
from .._problem.tracing.sparsity import Sparsity
from .._solve.context import Context
from .._solve.loops import nested_loop
from .._solve.semi_infinite import nodes
from .algorithm import Algorithm, Inputs
from .forms import fits_a_thread, forms
from .slices import Slice, take_slice

MOST_VARIABLES = 3000  # beyond these, the arithmetic outweighs the calls that native code saves
# On an H100, XLA is nearly as fast as a team at about half of each of these: the variables in a
# dense matrix, and the numbers that the functions go through.
MOST_DENSE_ON_A_GPU, MOST_WORK_ON_A_GPU = 64, 2**17

_failures = itertools.count()  # of kernels for a GPU. Only the first is warned of


def obstacle(algorithm: Algorithm) -> str | None:
    """What about the problem rules native code out, as far as that is known before it is made."""
    return algorithm.kept(obstacle, partial(_obstacle, algorithm), weight=0)


def _obstacle(algorithm: Algorithm) -> str | None:
    functions, options = algorithm.functions, algorithm.options
    if (n := functions.size) > MOST_VARIABLES:
        return f"there are over {MOST_VARIABLES:,} variables"
    in_derivatives = functions.work * (1 if options.hessian == "bfgs" else n)
    if options.algebra.name == "dense" and n > ALWAYS_DENSE and n**3 / 6 > in_derivatives:
        return f"LAPACK is the faster on dense matrices of over {ALWAYS_DENSE} variables"
    if options.algebra.keeps_a_factor and not isinstance(options.algebra, Sparse):
        return "the preconditioner is factorised on the host"
    if options.history_length or options.watcher is not None or functions.grids:
        return "native code does not take history, verbose or semi_infinite"
    if (name := functions.without_native_rule) is not None:
        return f"the functions use {name}, which has no native rule"
    return None


def obstacle_on_a_gpu(algorithm: Algorithm, example: Inputs) -> str | None:
    """What XLA does better there. It spreads one operation of one solve over the whole GPU."""
    functions = algorithm.functions
    if (reason := obstacle(algorithm)) is not None or fits_a_thread(algorithm):
        return reason
    if functions.work > MOST_WORK_ON_A_GPU:
        return f"the functions go through over {MOST_WORK_ON_A_GPU:,} numbers"
    if algorithm.options.has_inner_solver or with_loops(algorithm, example).name != "dense":
        return None
    if functions.size > MOST_DENSE_ON_A_GPU:
        return f"it is the faster on dense matrices of over {MOST_DENSE_ON_A_GPU} variables"
    if 2 * functions.work_in_products > functions.work:
        return "it is the faster on dense products of matrices"
    return None


def compiled(
    algorithm: Algorithm, function: Callable, example: Inputs, choices: Sequence[Form]
) -> NativeFunction:
    """Of a function of a loop and then the arguments of an `Advance`. It may raise `Unsuited`."""
    example = jax.tree.map(shape_of, example)

    def with_algebra(algebra: Algebra, *given: Any) -> Any:
        def loop(context: Context, *rest: Any) -> Any:
            return nested_loop(replace(context, algebra=algebra), *rest)

        return function(loop, *given)

    given = example, algorithm.packing(example).blank(), Slice().as_array()
    return in_first_form(algorithm, example, with_algebra, given, choices)


def in_first_form(
    algorithm: Algorithm, example: Inputs, function: Callable, given: tuple, choices: Sequence[Form]
) -> NativeFunction:
    """The first that is not too large, of a function of the linear algebra and then of `given`."""
    last = choices[-1].renderer
    is_for_a_gpu = isinstance(last, Team)
    if reason := obstacle_on_a_gpu(algorithm, example) if is_for_a_gpu else obstacle(algorithm):
        raise Unsuited(reason)
    try:
        if is_for_a_gpu and last.device is not None:
            require_working(last.device)
        for form in choices[:-1]:
            with suppress(TooLarge):
                return _made(algorithm, example, function, given, form)
        return _made(algorithm, example, function, given, choices[-1])
    except Broken as error:
        if next(_failures) == 0:
            warnings.warn(f"XLA takes over and is slower, because {error}.", stacklevel=2)
        raise


def _made(
    algorithm: Algorithm, example: Inputs, function: Callable, given: tuple, form: Form
) -> NativeFunction:
    def values(inputs: Inputs) -> Any:
        x = algorithm.functions.lifting.variables(inputs.guess.point.x)
        return algorithm.context(inputs).problem.values(x), algorithm.functions.aux(x, inputs.data)

    algebra = with_loops(algorithm, example) if form.has_loops else algorithm.options.algebra
    probe = partial(multiplies_by_zero, values, (example,), form)
    needs_zeros = algorithm.kept((multiplies_by_zero, form), probe, weight=0)
    return NativeFunction(partial(function, algebra), given, form, not needs_zeros)


def with_loops(algorithm: Algorithm, example: Inputs) -> Algebra:
    """The linear algebra of native code that has loops."""
    shapes = jax.tree.map(shape_of, example)
    return algorithm.kept(with_loops, partial(_sparse_if_it_pays, algorithm, shapes), weight=0)


def _sparse_if_it_pays(algorithm: Algorithm, shapes: Inputs) -> Algebra:
    """Code that is written out skips a dense matrix's zeros. With loops, that needs a pattern.

    It must hold for any data, since the algorithm serves them all.
    """
    functions, algebra = algorithm.functions, algorithm.options.algebra
    if isinstance(algebra, Sparse):
        return NativeSparse(algebra.sparsity)
    if algebra.name != "dense":
        return algebra
    n, m = functions.size, nodes.row_count(functions)
    if n > DENSE_IF_COMPILED and shapes.guess.model is None:
        limits: Any = np.zeros((len(shapes.limits), n), functions.dtype)
        problem = Problem(functions, shapes.data, Box(limits))
        second_order = algorithm.options.hessian == "exact"
        with suppress(TooDense):
            return NativeSparse(Sparsity(problem, second_order, n * (n + m) / 2))
    return Dense(full_ldl)


def advance_of(algorithm: Algorithm, example: Inputs, target: Target) -> NativeFunction:
    """An `Advance`."""
    choices = forms(algorithm, target)
    make = partial(compiled, algorithm, partial(take_slice, algorithm), example, choices)
    return once(algorithm, (advance_of, choices), make)


def once(algorithm: Algorithm, key: Hashable, make: Callable[[], NativeFunction]) -> NativeFunction:
    """It is made once for all of an algorithm's programs, or refused once."""

    def attempt() -> NativeFunction | str:
        try:
            return make()
        except Unsuited as reason:
            return str(reason)

    if isinstance(found := algorithm.kept(key, attempt), str):
        raise Unsuited(found)
    return found


def shape_of(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))
