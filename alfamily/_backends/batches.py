"""The inputs of many solves, and room for their results."""

import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.devices import is_on_an_accelerator
from .algorithm import Inputs
from .progress import ProgressBar


class Batch(NamedTuple):
    """Each input is in one of the two, and is `None` in the other."""

    shared: Inputs
    own: Inputs
    """What differs from solve to solve, on a leading axis."""

    @staticmethod
    def of(inputs: Inputs, own: Inputs) -> "Batch":
        """The `inputs` are shared, apart from those that `own` has."""
        return Batch(jax.tree.map(lambda a, own: a if own is None else None, inputs, own), own)

    @property
    def size(self) -> int:
        return len(self.own.guess.point.x)

    @property
    def varies(self) -> tuple[bool, ...]:
        """For each leaf of the inputs, whether it is among `own`."""
        flags = merged(*(jax.tree.map(lambda _, own=own: own, self[own]) for own in (False, True)))
        return tuple(jax.tree.leaves(flags))

    def example(self) -> Inputs:
        """One solve's inputs, with only the shapes of its own."""

        def one(rows: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(rows.shape[1:], jax.dtypes.canonicalize_dtype(rows.dtype))

        return merged(self.shared, jax.tree.map(one, self.own))

    def part(self, rows: Any) -> "Batch":
        return Batch(self.shared, _rows_of(self.own, rows))


def merged(shared: Inputs, own: Inputs) -> Inputs:
    return jax.tree.map(lambda a, b: b if a is None else a, shared, own, is_leaf=_is_none)


def _rows_of(tree: Any, rows: Any) -> Any:
    """Those rows of each array. What is on an accelerator stays there."""
    return (_taken_at_once if is_on_an_accelerator(tree) else _taken)(tree, rows)


def _taken(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda a: a[rows], tree)


_taken_at_once = jax.jit(_taken)


def _is_none(node: Any) -> bool:
    return node is None


class Results:
    """Collects the results of a batch's chunks in NumPy, from any thread."""

    def __init__(self, total: int, shows_progress: bool) -> None:
        self._total, self._bar = total, ProgressBar(shows_progress)
        self._lock, self._arrays, self._structure = threading.Lock(), [], None
        self._shown: dict[int, int] = {}
        self._done = 0
        self._show_bar()

    def store(self, start: int, end: int, found: Any, rows: np.ndarray | None = None) -> None:
        """The results from `start` to `end` are in those rows, or else in the first."""
        leaves, structure = jax.tree.flatten(found)
        with self._lock:
            if self._structure is None:
                self._structure = structure
                self._arrays = [np.empty((self._total, *a.shape[1:]), a.dtype) for a in leaves]
        for whole, part in zip(self._arrays, leaves, strict=True):
            whole[start:end] = np.asarray(part)[slice(end - start) if rows is None else rows]
        self.show(start, end - start)

    def show(self, start: int, done: int) -> None:
        """Move the bar on, now that so many solves of the chunk from `start` are done."""
        with self._lock:
            if (more := done - self._shown.get(start, 0)) > 0:
                self._shown[start], self._done = done, self._done + more
                self._show_bar()

    def _show_bar(self) -> None:
        done, total = self._done, self._total
        self._bar.show(done / total, f"{done:,}/{total:,} solves", is_last=done == total)

    def on_device(self) -> Any:
        arrays = self._arrays
        for index in range(len(arrays)):  # one at a time, so that the whole is never held twice
            arrays[index] = jax.block_until_ready(jax.device_put(arrays[index]))
        return jax.tree.unflatten(self._structure, arrays)


class ResultsOnDevice(Results):
    """Collects them on the accelerators that made them, in their order."""

    def store(self, start: int, end: int, found: Any, rows: np.ndarray | None = None) -> None:
        if len(jax.tree.leaves(found)[0]) > end - start:
            found = _taken_at_once(found, np.arange(end - start) if rows is None else rows)
        self._arrays.append(found)
        self.show(start, end - start)

    def on_device(self) -> Any:
        return _joined(*self._arrays) if len(self._arrays) > 1 else self._arrays[0]


@jax.jit
def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)
