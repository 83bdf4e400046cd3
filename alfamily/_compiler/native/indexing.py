"""Gathers and scatters on arrays of nodes. An index that is not known tries every place."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..to_numpy.indexing import locator, window_of_scatter
from ..to_numpy.rules import result_of
from .arrays import Rule, as_array, constants, each
from .graph import BOOL, Graph, Node

_INDEX = np.dtype(np.int64)


def _choices(
    graph: Graph,
    operand: np.ndarray,
    entries: tuple[int, ...],
    numbers: Sequence,
    sizes: Sequence[int],
    indices: np.ndarray,
    clips: bool,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Places in the flat operand, one for each entry, and whether each is the one that is meant.

    An index out of range is moved into it if `clips`, and otherwise means no place.
    """
    window_axes, _, indexed = numbers[:3]
    locate = locator(operand.shape, entries, numbers, sizes)
    options = []
    for column, axis in enumerate(indexed):
        last = operand.shape[axis] - sizes[axis]
        options.append(list(_starts(graph, indices[..., column], last, clips)))
    for choice in itertools.product(*options):
        graph.spend(int(np.prod(entries)))
        starts, is_meant = np.zeros(indices.shape, np.intp), np.full(indices.shape[:-1], graph.true)
        for column, (start, matches) in enumerate(choice):
            starts[..., column], is_meant = start, each(graph.both, is_meant, matches)
        is_meant = np.broadcast_to(np.expand_dims(is_meant, window_axes), entries)
        yield locate(starts[..., None])[0][..., 0], is_meant


def _starts(graph: Graph, index: np.ndarray, last: int, clips: bool) -> Iterator[tuple[Any, Any]]:
    """Each start that the index may have, from 0 to `last`, and whether it has."""
    if all(node.value is not None for node in index.flat):
        start = np.array([node.value for node in index.flat], np.intp).reshape(index.shape)
        yield start, constants(graph, clips | ((start >= 0) & (start <= last)), BOOL)
        return
    index = each(lambda node: graph.convert(node, _INDEX), index)
    if clips:
        low, high = graph.constant(0, _INDEX), graph.constant(last, _INDEX)
        index = each(lambda k: graph.extreme("min", graph.extreme("max", k, low), high), index)
    for start in range(last + 1):
        yield (
            start,
            each(lambda a, b: graph.apply("eq", a, b), index, graph.constant(start, _INDEX)),
        )


def _read(graph: Graph, operand: np.ndarray, filler: Any, choices: Iterator) -> np.ndarray:
    found, flat = filler, operand.ravel()
    for places, is_meant in choices:
        picked = np.asarray(flat[places], object)
        found = picked if found is None else each(graph.select, is_meant, picked, found)
    return found


def _written(
    graph: Graph, operand: np.ndarray, updates: np.ndarray, combine: Callable, choices: Iterator
) -> np.ndarray:
    flat = operand.ravel().tolist()
    for places, is_meant in choices:
        for place, meant, update in zip(places.flat, is_meant.flat, updates.flat, strict=True):
            flat[place] = graph.select(meant, combine(graph, flat[place], update), flat[place])
    return as_array(flat, operand.shape)


def _gather(graph: Graph, equation: JaxprEqn, operand: np.ndarray, indices: np.ndarray) -> Any:
    given, result = equation.params, result_of(equation)
    clips = given["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    filler = None if clips else constants(graph, given["fill_value"], result.dtype)
    form = (result.shape, given["dimension_numbers"], given["slice_sizes"])
    return _read(graph, operand, filler, _choices(graph, operand, *form, indices, clips))


def _scatter(combine: Callable[[Graph, Node, Node], Node]) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, *operands: np.ndarray) -> np.ndarray:
        operand, indices, updates = operands
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
        form = (updates.shape, equation.params["dimension_numbers"], window_of_scatter(equation))
        choices = _choices(graph, operand, *form, indices, clips)
        return _written(graph, operand, updates, combine, choices)

    return rule


def _windows(graph: Graph, operand: np.ndarray, shape: tuple, starts: Sequence) -> Iterator:
    axes = tuple(range(len(shape)))
    indices = as_array([start.item() for start in starts], (len(starts),))
    return _choices(graph, operand, shape, (axes, (), axes, (), ()), shape, indices, clips=True)


def _replace(_: Graph, _old: Node, new: Node) -> Node:
    return new


RULES: dict[str, Rule] = {
    "dynamic_slice": lambda g, e, a, *starts: _read(
        g, a, None, _windows(g, a, result_of(e).shape, starts)
    ),
    "dynamic_update_slice": lambda g, _, a, new, *starts: _written(
        g, a, new, _replace, _windows(g, a, new.shape, starts)
    ),
    "gather": _gather,
    "scatter": _scatter(_replace),
    "scatter-add": _scatter(Graph.add),
}
