"""The native back end: a solve as machine code of its own, on a CPU or on an NVIDIA GPU.

`_compiler.native` says why that is fast. A tiny problem is written out number by number. Any other
gets loops, and a sparse factorisation. In a batch, only a few solves run in step and wait for each
other, so even a method with loops inside its step loses little.
"""

import itertools
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._compiler.core.interface import Unsuited
from .._compiler.jaxpr.walk import Structure
from .._compiler.native.cuda.renderer import Broken, Team
from .._compiler.native.cuda.self_test import require_working
from .._compiler.native.function import (
    Form,
    NativeFunction,
    NativeProgram,
    multiplies_by_zero,
    native_program,
)
from .._compiler.native.graph import TooLarge
from .._compiler.sparsity.sets import TooDense
from .._compiler.store.programs import stored
from .._compiler.target import Target
from .._linalg.choice import ALWAYS_DENSE, DENSE_IF_COMPILED
from .._linalg.dense import Dense
from .._linalg.interface import Algebra
from .._linalg.native_dense import full_ldl
from .._linalg.native_sparse import NativeSparse
from .._linalg.sparse import Sparse
from .._problem.box import Box
from .._problem.layout import PyTree, shape_of
from .._problem.problem import Problem
from .._problem.tracing.sparsity import Sparsity
from .._solve.context import Context
from .._solve.loops import Quota, nested_loop
from .._solve.phases import State
from .._solve.semi_infinite import nodes
from .algorithm import Algorithm, Inputs
from .forms import fits_a_thread, forms
from .packing import Packed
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
    if options.watcher is not None or functions.grids:
        return "native code does not take verbose or semi_infinite"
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


class Job(NamedTuple):
    """A function to compile, of the linear algebra and then of arguments like those `given`."""

    name: Hashable
    """It tells this function from the algorithm's others, in any process."""
    function: Callable
    given: tuple
    results: Structure


def slice_job(
    algorithm: Algorithm, name: Hashable, function: Callable, example: Inputs, results: PyTree
) -> Job:
    """For a function of a loop and then the arguments of an `Advance`, with results like those."""

    def with_algebra(algebra: Algebra, *given: PyTree) -> PyTree:
        def loop(context: Context, state: State, quota: Quota) -> tuple[State, Array]:
            return nested_loop(replace(context, algebra=algebra), state, quota)

        return function(loop, *given)

    given = example, algorithm.packing(example).blank(), Slice().as_array()
    return Job(name, with_algebra, given, jax.tree.structure(results))


def compiled(
    algorithm: Algorithm, example: Inputs, job: Job, choices: tuple[Form, ...]
) -> NativeFunction:
    """In the first form that is not too large. It is made once, or is `Unsuited` each time."""

    def attempt() -> NativeFunction | str:
        try:
            return _loaded(algorithm, jax.tree.map(shape_of, example), job, choices)
        except Unsuited as reason:
            if isinstance(reason, Broken) and next(_failures) == 0:
                warnings.warn(f"XLA takes over and is slower, because {reason}.", stacklevel=2)
            return str(reason)

    if isinstance(found := algorithm.kept((job.name, choices), attempt), str):
        raise Unsuited(found)
    return found


def _loaded(
    algorithm: Algorithm, example: Inputs, job: Job, choices: tuple[Form, ...]
) -> NativeFunction:
    last, given = choices[-1].renderer, jax.tree.map(shape_of, job.given)
    is_for_a_gpu = isinstance(last, Team)
    if reason := obstacle_on_a_gpu(algorithm, example) if is_for_a_gpu else obstacle(algorithm):
        raise Unsuited(reason)
    if is_for_a_gpu and last.device is not None:
        require_working(last.device)

    def make() -> tuple[int, NativeProgram]:
        program = partial(_program, algorithm, example, job.function, given)
        for number, form in enumerate(choices[:-1]):
            with suppress(TooLarge):
                return number, program(form)
        return len(choices) - 1, program(choices[-1])

    machines = [(type(form.renderer), form.renderer.machine, *form[1:]) for form in choices]
    number, program = stored(
        (algorithm, job.name, jax.tree.flatten((example, given)), machines), make
    )
    return NativeFunction(NativeProgram(*program), choices[number], job.results)


def _program(
    algorithm: Algorithm, example: Inputs, function: Callable, given: tuple, form: Form
) -> NativeProgram:
    def values(inputs: Inputs) -> PyTree:
        x = algorithm.functions.lifting.variables(inputs.guess.point.x)
        return algorithm.context(inputs).problem.values(x), algorithm.functions.aux(x, inputs.data)

    algebra = with_loops(algorithm, example) if form.has_loops else algorithm.options.algebra
    probe = partial(multiplies_by_zero, values, (example,), form)
    needs_zeros = algorithm.kept((multiplies_by_zero, form), probe, weight=0)
    return native_program(jax.make_jaxpr(partial(function, algebra))(*given), form, not needs_zeros)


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
    job = slice_job(
        algorithm, take_slice, partial(take_slice, algorithm), example, (Packed(0, 0), 0)
    )
    return compiled(algorithm, example, job, forms(algorithm, target))
