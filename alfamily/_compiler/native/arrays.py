"""JAX's operations on whole arrays, where an array is a NumPy array of nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..to_numpy import rules as numpy_rules
from ..to_numpy.rules import result_of
from .graph import Graph, Node, Unsuited

Rule = Callable[..., Any]
"""From the graph, the equation and its operands, the result or a list of them."""


def each(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def as_array(nodes: Sequence[Node], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def constants(graph: Graph, values: Any, dtype: np.dtype) -> np.ndarray:
    values = np.asarray(values).astype(dtype)
    graph.spend(values.size)
    return as_array([graph.constant(value, dtype) for value in values.flat], values.shape)


def total(graph: Graph, terms: Sequence[Node], dtype: np.dtype) -> Node:
    return functools.reduce(graph.add, terms) if len(terms) else graph.constant(0, dtype)


def _rearranged(_: Graph, equation: JaxprEqn, array: np.ndarray) -> Any:
    """NumPy's rules move entries without reading them, given an axis of lanes."""
    if (rule := numpy_rules.RULES[equation.primitive.name](equation)) is None:
        raise Unsuited(f"this form of {equation.primitive.name} has no rule")
    found = rule(array[..., None])
    return [a[..., 0] for a in found] if isinstance(found, list) else found[..., 0]


def _broadcast(_: Graph, equation: JaxprEqn, array: np.ndarray) -> np.ndarray:
    shape, kept = result_of(equation).shape, equation.params["broadcast_dimensions"]
    sizes = dict(zip(kept, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _pad(_: Graph, equation: JaxprEqn, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    whole = np.full(result_of(equation).shape, filler.item(), object)
    sources, places = [], []
    for axis, (low, _high, gap) in enumerate(equation.params["padding_config"]):
        place = low + (gap + 1) * np.arange(array.shape[axis])
        sources.append(np.flatnonzero((place >= 0) & (place < whole.shape[axis])))
        places.append(place[sources[-1]])
    whole[np.ix_(*places)] = array[np.ix_(*sources)]
    return whole


def _iota(graph: Graph, equation: JaxprEqn) -> np.ndarray:
    result, axis = result_of(equation), equation.params["dimension"]
    counted = constants(graph, np.arange(result.shape[axis]), result.dtype)
    return np.broadcast_to(counted.reshape(-1, *[1] * (result.ndim - 1 - axis)), result.shape)


def _along(array: np.ndarray, axes: Sequence[int]) -> list[list[Node]]:
    """For each place on the other axes, the entries along these."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    size = math.prod(array.shape[axis] for axis in axes)
    return moved.reshape(math.prod(moved.shape[: array.ndim - len(axes)]), size).tolist()


def _reduction(combine: Callable[[Graph, Node, Node], Node], repeats_count: bool) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, array: np.ndarray) -> np.ndarray:
        result = result_of(equation)
        if array.size == 0:  # the host's rule knows each identity
            of_nothing: Any = numpy_rules.RULES[equation.primitive.name](equation)
            found = of_nothing(np.zeros((*array.shape, 1), result.dtype))
            return constants(graph, found[..., 0], result.dtype)

        def reduced(nodes: list[Node]) -> Node:
            if repeats_count:  # one chain, whose products fuse with its sums
                return functools.reduce(functools.partial(combine, graph), nodes)
            nodes = list(dict.fromkeys(nodes))
            while len(nodes) > 1:  # in pairs, so that the processor need not wait for each
                pairs = zip(nodes[::2], nodes[1::2], strict=False)
                nodes = [combine(graph, a, b) for a, b in pairs] + nodes[len(nodes) // 2 * 2 :]
            return nodes[0]

        return as_array(list(map(reduced, _along(array, equation.params["axes"]))), result.shape)

    return rule


def _running(combine: Callable[[Graph, Node, Node], Node]) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, array: np.ndarray) -> np.ndarray:
        axis, flips = equation.params["axis"], equation.params["reverse"]
        ufunc = np.frompyfunc(functools.partial(combine, graph), 2, 1)
        found = ufunc.accumulate(np.flip(array, axis) if flips else array, axis, object)
        return np.flip(found, axis) if flips else found

    return rule


def _position(of_largest: bool) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, array: np.ndarray) -> np.ndarray:
        result = result_of(equation)

        def position(nodes: list[Node]) -> Node:
            """The first extreme, or the first NaN."""
            best, place = nodes[0], graph.constant(0, result.dtype)
            for index, node in enumerate(nodes[1:], 1):
                stays = graph.apply("le", *((node, best) if of_largest else (best, node)))
                stays = graph.either(stays, graph.apply("ne", best, best))
                best = graph.select(stays, best, node)
                place = graph.select(stays, place, graph.constant(index, result.dtype))
            return place

        return as_array(list(map(position, _along(array, equation.params["axes"]))), result.shape)

    return rule


def _dot(graph: Graph, equation: JaxprEqn, *sides: np.ndarray) -> np.ndarray:
    (summed, batch), result = equation.params["dimension_numbers"], result_of(equation)

    def as_rows(side: int) -> list[list[dict[int, Node]]]:
        """For each matrix of the batch, and each row of it, the entries that count."""
        array = each(lambda node: graph.convert(node, result.dtype), sides[side])
        free = [k for k in range(array.ndim) if k not in (*summed[side], *batch[side])]
        groups = (batch[side], free, summed[side])
        array = array.transpose([axis for group in groups for axis in group])
        array = array.reshape([math.prod(sides[side].shape[k] for k in own) for own in groups])
        if graph.drops_zeros and any(node.value == 0 for node in array.flat):
            graph.has_dropped_a_zero = True
        return [
            [
                {k: a for k, a in enumerate(row) if a.value != 0 or not graph.drops_zeros}
                for row in matrix
            ]
            for matrix in array.tolist()
        ]

    def product(a: dict[int, Node], b: dict[int, Node]) -> Node:
        graph.spend(len(a) // 8)
        return total(graph, [graph.mul(a[k], b[k]) for k in a if k in b], result.dtype)

    pairs = zip(as_rows(0), as_rows(1), strict=True)
    return as_array([product(a, b) for p, q in pairs for a in p for b in q], result.shape)


_MAX, _MIN = (lambda g, a, b: g.extreme("max", a, b)), (lambda g, a, b: g.extreme("min", a, b))

MOVES: dict[str, Rule] = {
    **dict.fromkeys("rev slice split squeeze tile transpose unstack".split(), _rearranged),
    **dict.fromkeys(["copy", "stop_gradient"], lambda _, __, array: array),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, e, *parts: np.concatenate(parts, e.params["dimension"]),
    "optimization_barrier": lambda _, __, *arrays: list(arrays),
    "pad": _pad,
    "reshape": lambda _, e, a: (
        a.transpose(e.params["dimensions"]).reshape(result_of(e).shape)
        if e.params["dimensions"]
        else a.reshape(result_of(e).shape)
    ),
    "stack": lambda _, e, *parts: np.stack(parts, e.params["axis"]),
}
"""These only move entries about, which takes next to no time."""

RULES: dict[str, Rule] = {
    **MOVES,
    "argmax": _position(of_largest=True),
    "argmin": _position(of_largest=False),
    "cumprod": _running(Graph.mul),
    "cumsum": _running(Graph.add),
    "dot_general": _dot,
    "iota": _iota,
    "reduce_and": _reduction(Graph.both, repeats_count=False),
    "reduce_max": _reduction(_MAX, repeats_count=False),
    "reduce_min": _reduction(_MIN, repeats_count=False),
    "reduce_or": _reduction(Graph.either, repeats_count=False),
    "reduce_prod": _reduction(Graph.mul, repeats_count=True),
    "reduce_sum": _reduction(Graph.add, repeats_count=True),
}
