"""Loops, branches and callbacks in NumPy, and the meter that they run under."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.meaning import filled, lane_count
from ..core.recipes import recipe
from ..jaxpr.walk import Shapes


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


def blank(shapes: Shapes, lanes: int) -> list[np.ndarray]:
    return [np.empty((*shape, lanes), dtype) for shape, dtype in shapes]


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


@recipe
def while_loop(split: int, fixed_count: int, test: Block, body: Block) -> Callable:
    """The fixed inputs come first: the test's up to `split`, and then the body's."""

    def run(meter: Meter, *inputs: Any) -> list:
        def goes_on(fixed: list, carried: list) -> np.ndarray:
            return test(meter, fixed[:split] + carried)[0] & (not meter.must_stop())

        def advance(fixed: list, carried: list) -> list:
            return body(meter, fixed[split:] + carried)

        return repeat(goes_on, advance, list(inputs[:fixed_count]), list(inputs[fixed_count:]))

    return run


@recipe
def scan(
    counts: tuple[int, int], length: int, reverse: bool, shapes: Shapes, body: Block
) -> Callable:
    """`counts` are those of the fixed inputs and of the carried ones. `shapes` are the results'."""
    fixed_count, carried_count = counts
    order, stacked = range(length)[:: -1 if reverse else 1], shapes[carried_count:]

    def run(meter: Meter, *inputs: Any) -> list:
        fixed, rest = inputs[:fixed_count], inputs[fixed_count:]
        carried, scanned = list(rest[:carried_count]), rest[carried_count:]
        wholes = blank(stacked, lane_count(inputs))
        for index in order:
            results = body(meter, [*fixed, *carried, *(a[index] for a in scanned)])
            carried = results[:carried_count]
            for whole, part in zip(wholes, results[carried_count:], strict=True):
                whole[index] = part
        return carried + wholes

    return run


@recipe
def cond(results: Shapes, *branches: Block) -> Callable:
    """Each lane takes only its own branch."""

    def run(meter: Meter, index: np.ndarray, *inputs: Any) -> list:
        index = filled(index, (), lane_count([index, *inputs]))
        wholes = blank(results, index.size)
        for number, branch in enumerate(branches):
            if (lanes := np.flatnonzero(index == number)).size:
                for whole, part in zip(wholes, branch(meter, in_lanes(inputs, lanes)), strict=True):
                    whole[..., lanes] = part
        return wholes

    return run


@recipe
def callback(function: Callable, writes_in_place: bool, results: Shapes) -> Callable:
    """The Python function is simply called, for one lane after another."""

    def copy_results(_context: None, outputs: list, *given: np.ndarray) -> None:
        for output, part in zip(outputs, function(*given), strict=True):
            output[...] = part

    fill = function if writes_in_place else copy_results

    def run(meter: Meter, *inputs: np.ndarray) -> list:
        count = lane_count(inputs)
        wholes = blank(results, count)
        for lane in range(count):
            with np.errstate(**meter.callers_error_handling):
                given = (a[..., lane % a.shape[-1]] for a in inputs)
                fill(None, [whole[..., lane] for whole in wholes], *given)
        return wholes

    return run
