"""Run further work on a problem, such as its derivative's, in the way that its solve runs.

That is in native code or in XLA, with the linear algebra that the solve has there. On a CPU, native
code has loops even for a tiny problem: it runs once a solve, so writing it out would not pay.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax

from .._compiler.core.interface import Unsuited
from .._compiler.jaxpr.precision import full_precision
from .._compiler.target import Target, for_target, has_typed_axes
from .._linalg.interface import Algebra
from .._problem.layout import shape_of
from .._solve.context import derivatives
from . import native
from .algorithm import Algorithm, Inputs, Run
from .forms import forms


def beside_the_solve(algorithm: Algorithm, inputs: Inputs, may_be_native: bool) -> Run:
    """Native code is kept for each function, so all its calls must have the same shapes."""
    example = jax.tree.map(shape_of, inputs)

    def in_native_code(function: Callable, like: Any, given: tuple, target: Target) -> Any:
        def with_algebra(algebra: Algebra, *given: Any) -> Any:
            return function(partial(derivatives, algebra, True), *given)

        choices = forms(algorithm, target)
        choices = tuple(form for form in choices if form.has_loops or not target.is_this_cpu)
        job = native.Job(function, with_algebra, given, jax.tree.structure(like))
        made = native.compiled(algorithm, example, job, choices)
        made.keep_for_good()
        return made(*given)

    def run(function: Callable, like: Any, *given: Any) -> Any:
        can_wait = algorithm.functions.can_be_batched and not has_typed_axes(given)

        @full_precision()
        def on(target: Target, *given: Any) -> Any:
            if may_be_native and can_wait:
                with suppress(Unsuited):
                    return in_native_code(function, like, given, target)
            return in_plain_jax(algorithm.on(target).options.algebra)(function, like, *given)

        return for_target(on, like, *given, can_wait=can_wait)

    return run


def in_plain_jax(algebra: Algebra) -> Run:
    differentiate = partial(algebra.differentiate, second_order=True)
    return lambda function, _, *given: function(differentiate, *jax.lax.stop_gradient(given))
