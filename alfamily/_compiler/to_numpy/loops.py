"""Loops, branches and callbacks in NumPy, and the meter that they run under."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..core.meaning import filled, lane_count
from ..jaxpr.walk import aval, loop_inputs, scan_counts


class Meter:
    """Counts the work of one call, and may cut its loops short."""

    def __init__(self) -> None:
        self.operations = self.entries = 0
        self.must_stop: Callable[[], bool] = lambda: False
        self.callers_error_handling: Any = np.geterr()


Block = Callable[[Meter, Sequence], list]


class Shared:
    """An input that all lanes share, left as the caller gave it: on a device, with no lane axis."""

    shape = (1,)

    def __init__(self, value: Any) -> None:
        self.value = value


def in_lanes(arrays: Sequence, lanes: np.ndarray) -> list:
    return [a if a.shape[-1] == 1 else a.take(lanes, axis=-1) for a in arrays]


def repeat(
    goes_on: Callable[[list, list], np.ndarray],
    body: Callable[[list, list], list],
    fixed: list,
    carried: list,
) -> list:
    """Replace `carried` with `body(fixed, carried)` in each lane, for as long as it goes on.

    A lane that has ended is set aside, so it costs nothing and evaluates nothing.
    """
    count = lane_count([*fixed, *carried])
    live, ended = np.arange(count), None
    while True:
        going = goes_on(fixed, carried)
        if not going.all():
            if ended is None and not going.any():
                return carried
            ended = ended or [np.empty((*a.shape[:-1], count), a.dtype) for a in carried]
            going = np.broadcast_to(going, live.shape)
            leaving, staying = np.flatnonzero(~going), np.flatnonzero(going)
            places = live[leaving]
            for whole, part in zip(ended, in_lanes(carried, leaving), strict=True):
                whole[..., places] = part
            if not staying.size:
                return ended
            live = live[staying]
            fixed = in_lanes(fixed, staying)
            carried = in_lanes(carried, staying)
        carried = body(fixed, carried)


def while_loop(equation: JaxprEqn, test: Block, body: Block) -> Callable:
    def run(meter: Meter, *inputs: Any) -> list:
        of_test, of_body, carried = loop_inputs(equation, inputs)
        split = len(of_test)

        def goes_on(fixed: list, carried: list) -> np.ndarray:
            return test(meter, fixed[:split] + carried)[0] & (not meter.must_stop())

        def advance(fixed: list, carried: list) -> list:
            return body(meter, fixed[split:] + carried)

        return repeat(goes_on, advance, of_test + of_body, carried)

    return run


def scan(equation: JaxprEqn, body: Block) -> Callable:
    fixed_count, carried_count = scan_counts(equation)
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    stacked = [aval(v) for v in equation.outvars[carried_count:]]

    def run(meter: Meter, *inputs: Any) -> list:
        fixed, rest = inputs[:fixed_count], inputs[fixed_count:]
        carried, scanned = list(rest[:carried_count]), rest[carried_count:]
        wholes = [np.empty((*a.shape, lane_count(inputs)), a.dtype) for a in stacked]
        for index in order:
            results = body(meter, [*fixed, *carried, *(a[index] for a in scanned)])
            carried = results[:carried_count]
            for whole, part in zip(wholes, results[carried_count:], strict=True):
                whole[index] = part
        return carried + wholes

    return run


def cond(equation: JaxprEqn, branches: Sequence[Block]) -> Callable:
    """Each lane takes only its own branch."""
    results = [aval(v) for v in equation.outvars]

    def run(meter: Meter, index: np.ndarray, *inputs: Any) -> list:
        index = filled(index, (), lane_count([index, *inputs]))
        wholes = [np.empty((*a.shape, index.size), a.dtype) for a in results]
        for number, branch in enumerate(branches):
            if (lanes := np.flatnonzero(index == number)).size:
                for whole, part in zip(wholes, branch(meter, in_lanes(inputs, lanes)), strict=True):
                    whole[..., lanes] = part
        return wholes

    return run


def callback(equation: JaxprEqn) -> Callable:
    """The Python function is simply called, for one lane after another."""
    function, results = equation.params["callback"], [aval(v) for v in equation.outvars]

    def copy_results(_context: None, outputs: list, *given: np.ndarray) -> None:
        for output, part in zip(outputs, function(*given), strict=True):
            output[...] = part

    fill = function if equation.primitive.name == "buffer_callback" else copy_results

    def run(meter: Meter, *inputs: np.ndarray) -> list:
        count = lane_count(inputs)
        wholes = [np.empty((*a.shape, count), a.dtype) for a in results]
        for lane in range(count):
            with np.errstate(**meter.callers_error_handling):
                given = (a[..., lane % a.shape[-1]] for a in inputs)
                fill(None, [whole[..., lane] for whole in wholes], *given)
        return wholes

    return run
