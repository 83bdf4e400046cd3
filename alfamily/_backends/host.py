"""The host back end: iterations in NumPy. XLA compiles nothing but the user's functions.

Each phase is traced, as for a kernel, and the trace is translated. Every array has a last axis of
lanes, one for each solve, and a single solve is a batch of one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from .._compiler import devices
from .._compiler.core.recipes import Recipe, made_from, tabulated
from .._compiler.memory import release_memory
from .._compiler.store.programs import stored
from .._compiler.to_numpy.executables import Executables
from .._compiler.to_numpy.loops import Block, Meter, Shared, repeat
from .._compiler.to_numpy.steps import LARGE, Kind
from .._compiler.to_numpy.translation import to_numpy
from .._problem.layout import PyTree, shape_of
from .._solve.attempt import WORKING, Attempt, Ending, Phase
from .._solve.phases import Record, State, advance, evaluate
from . import sizes
from .algorithm import Algorithm, Backend, Inputs
from .batches import Batch, merged
from .clock import Clock
from .packing import Packed
from .slices import Slice


def run(
    algorithm: Algorithm,
    inputs: Inputs,
    packed: Packed | None,
    asked: Slice,
    clock: Clock,
    meter: Meter,
    hands_over: Callable[[], bool] = lambda: False,
) -> tuple[Any, Packed | None]:
    """The solution if the solve has ended, and otherwise its state."""
    host = algorithm.kept(_Host, lambda: _Host(algorithm, inputs, None))
    with np.errstate(all="ignore"):
        given = host.in_lanes(inputs)
        if packed is None:
            state = host.init(meter, given)
        else:
            unpacked = algorithm.packing(inputs).unpack(jax.tree.map(np.asarray, packed))
            state = [a[..., None] for a in jax.tree.leaves(unpacked)]
        last_step = host.steps(state) + asked.steps

        def stops(state: list) -> bool:
            return asked.iterations == 0 or host.steps(state) >= last_step or hands_over()

        state = host.run(given, state, asked.interrupt, clock, meter, stops)
        if asked.gives_solution and state[0] == Phase.DONE:
            found = [a[..., 0] for a in host.solution(meter, given + state)]
            return host.result.unflatten(jax.device_put(found)), None
    return None, algorithm.packing(inputs).pack(host.state.unflatten(a[..., 0] for a in state))


def solve_batch(algorithm: Algorithm, batch: Batch, clock: Clock | None, meter: Meter) -> Any:
    """NumPy results. With no clock it does not iterate, and they say that there was no time."""
    varies = batch.varies
    host = algorithm.kept((_Host, varies), lambda: _Host(algorithm, batch.example(), varies))
    with np.errstate(all="ignore"):
        given = host.in_lanes(merged(*batch))
        state = host.init(meter, given)
        if clock is not None:
            state = host.run(given, state, Ending.RUNNING, clock, meter, lambda _: False)
        found = host.solution(meter, given + state)
    return host.result.unflatten(
        np.broadcast_to(np.moveaxis(a, -1, 0), (batch.size, *a.shape[:-1])) for a in found
    )


class _Host:
    """The translated phases. Their inputs and states are lists of leaves, the phase first."""

    def __init__(
        self, algorithm: Algorithm, example: Inputs, varies: tuple[bool, ...] | None
    ) -> None:
        self._is_large = algorithm.functions.size > LARGE
        self._kinds = [
            Kind(own, is_shared=place < len(example.data) and not own)
            for place, own in enumerate(varies or [False] * len(jax.tree.leaves(example)))
        ]
        state = algorithm.init.eval_shape(example)
        self.state = jax.tree.structure(state)
        self.result = jax.tree.structure(algorithm.solution_like(example))
        places = self.state.unflatten(range(self.state.num_leaves)).attempt
        self._attempt_size, self._steps = len(jax.tree.leaves(places)), places.counters.steps

        given, structure = jax.tree.flatten(jax.tree.map(shape_of, example))
        self._dtypes = [a.dtype for a in given]
        key = (algorithm, _Host, given, structure, varies, devices.default_platform())
        translate = partial(self._translated, algorithm, example, state, varies is not None)
        calls_python = algorithm.has_effects or algorithm.options.algebra.keeps_a_factor
        table = translate() if calls_python else stored(key, translate)
        self.init, self.solution, *phases = made_from(*table)
        self._phases: dict[Phase, Block] = dict(zip(WORKING, phases, strict=True))

    def _translated(
        self, algorithm: Algorithm, example: Inputs, state: State, has_lanes: bool
    ) -> tuple:
        width = sizes.evaluation_width(algorithm) if has_lanes else 1
        executables = Executables(algorithm.functions.executables, width)

        def translated(function: Callable, *state: PyTree) -> Recipe:
            kinds = self._kinds + [Kind(True)] * len(jax.tree.leaves(state))
            return to_numpy(
                jax.make_jaxpr(function)(example, *state), kinds, executables, has_lanes
            )

        def iterate(
            phase: Phase, inputs: Inputs, interrupt: Array, attempt: Attempt, record: Record
        ) -> State:
            context = algorithm.context(inputs, interrupt)
            here = evaluate(context, attempt, phase)
            return advance(context, State(attempt, record), phase, here)

        interrupt = jax.ShapeDtypeStruct((), np.int32)
        phases = [
            translated(partial(iterate, phase), interrupt, state.attempt, record)
            for phase in WORKING
            for record in [None if phase == Phase.STEP else state.record]
        ]
        solution = translated(partial(algorithm.solution, backend=Backend.HOST), state)
        return tabulated([translated(algorithm.init), solution, *phases])

    def steps(self, state: list) -> int:
        return int(state[self._steps][0])

    def in_lanes(self, inputs: Inputs) -> list:
        def one(leaf: Any, kind: Kind, dtype: Any) -> Any:
            if kind.is_shared:
                is_placed = isinstance(leaf, Array)
                return Shared(leaf if is_placed else jax.device_put(np.asarray(leaf, dtype)))
            array = np.asarray(leaf, dtype)
            return np.moveaxis(array, 0, -1).copy() if kind.varies else array[..., None]

        return list(map(one, jax.tree.leaves(inputs), self._kinds, self._dtypes))

    def run(
        self,
        given: list,
        state: list,
        interrupt: Ending,
        clock: Clock,
        meter: Meter,
        stops: Callable[[list], bool],
    ) -> list:
        """Take the solves that are in the earliest phase out of it, until all are done."""

        def goes_on(phase: Phase, _given: list, state: list) -> np.ndarray:
            return (state[0] == phase) & (not stops(state))

        def iterate(phase: Phase, given: list, state: list) -> list:
            now = np.array([Ending.MAX_SECONDS if clock.is_up() else interrupt], np.int32)
            if self._is_large:
                release_memory()
            return self._phases[phase](meter, [*given, now, *state])

        while (phase := Phase(state[0].min())) != Phase.DONE and not stops(state):
            # A step that is cut short only goes less far, but a verdict would be wrong.
            meter.must_stop = clock.is_up if phase == Phase.STEP else lambda: False
            used = self._attempt_size if phase == Phase.STEP else len(state)
            state[:used] = repeat(
                partial(goes_on, phase), partial(iterate, phase), given, state[:used]
            )
        return state
