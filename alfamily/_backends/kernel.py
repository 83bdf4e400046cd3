"""Run one solve as one compiled program: in native code if it can be made, and otherwise in XLA."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array

from .._compiler.core.interface import Unsuited
from .._compiler.native.function import Form
from .._compiler.target import Target, for_target, has_typed_axes
from .._solve.loops import flat_loop
from . import native, options
from .algorithm import Algorithm, Backend, Inputs
from .beside import beside_the_solve
from .clock import Clock
from .forms import forms
from .packing import Packed, Scalars
from .slices import Slice, Slicer, take_slice, take_slice_and_assemble


class Kernel:
    """For calls from Python, outside any JAX transformation.

    Each array that JAX returns costs a tenth of a small solve. So a solution's scalars cross in
    two arrays, and come back as NumPy scalars.
    """

    def __init__(
        self, algorithm: Algorithm, example: Inputs, target: Target, obstacle: str | None
    ) -> None:
        packing, dtype = algorithm.packing(example), algorithm.functions.dtype
        self._scalars = scalars = Scalars(algorithm.solution_like(example), dtype)

        def with_solution(*given: Any) -> tuple:
            solution, state, progress = take_slice_and_assemble(algorithm, *given)
            arrays, floats, integers = scalars.gathered(solution)
            return (arrays, floats), state, jnp.concatenate([progress, integers])

        self.obstacle = obstacle
        """Why it is not native code, if it is not."""
        self.form: Form | None = None
        """That of its native code."""
        function: Any = partial(with_solution, Backend.XLA, flat_loop)
        if obstacle is None:
            try:  # with the solution, over which XLA would take longer than over a small solve
                whole = partial(with_solution, Backend.NATIVE)
                results = ([0] * scalars.other_count, 0), Packed(0, 0), 0
                job = native.slice_job(algorithm, Kernel, whole, example, results)
                made = native.compiled(algorithm, example, job, forms(algorithm, target))
                # JAX would keep for ever the trace of a function that holds that very function.
                function, self.form = partial(made), made.form
            except Unsuited as reason:
                self.obstacle = str(reason)
        compiled = jax.jit(function, compiler_options=options.for_one_solve(algorithm))
        self._slicer = Slicer(compiled)
        with jax.core.eval_context():  # it may be made during a trace, and outlives that
            self._blank = jax.device_put(packing.blank())

    def run(
        self, inputs: Inputs, state: Packed | None, asked: Slice, clock: Clock
    ) -> tuple[Any, Packed]:
        now: Any = state or self._blank
        (arrays, floats), state, integers = self._slicer.run((inputs,), now, asked, clock)
        return self._scalars.scattered(arrays, floats, integers), state


def run_traced(
    algorithm: Algorithm, may_be_native: bool, asked: Slice, inputs: Inputs, state: Packed | None
) -> tuple[Any, Packed]:
    """Inside a JAX transformation, as one slice. Only a solve that goes to its end is assembled."""

    def run(target: Target, inputs: Inputs, state: Packed) -> tuple[Packed, Array]:
        advance, backend = partial(take_slice, algorithm.on(target), flat_loop), Backend.XLA
        if may_be_native:
            with suppress(Unsuited):
                advance = native.advance_of(algorithm, inputs, target)
                advance.keep_for_good()
                backend = Backend.NATIVE
        return advance(inputs, state, jnp.asarray(asked.as_array()))[0], jnp.int32(backend)

    def whole(inputs: Inputs, state: Packed | None) -> tuple[Any, Packed]:
        packing = algorithm.packing(inputs)
        given = jax.lax.stop_gradient((inputs, packing.blank() if state is None else state))
        if asked.iterations == 0:
            return None, packing.pack(algorithm.init(given[0]))
        can_wait = not (algorithm.has_effects or has_typed_axes(given))
        packed, backend = for_target(run, (given[1], jnp.int32(0)), *given, can_wait=can_wait)
        if not asked.gives_solution:
            return None, packed
        beside = beside_the_solve(algorithm, inputs, may_be_native)
        return algorithm.solution(inputs, packing.unpack(packed), backend, beside), packed

    return algorithm.kept((run_traced, may_be_native, asked), lambda: jax.jit(whole))(inputs, state)
