"""Cholesky's method and triangular solves on nodes, which skip every entry that is zero."""

import numpy as np
from jax.extend.core import JaxprEqn

from .arrays import Rule, as_array
from .graph import Graph, Node, Unsuited


def _less_products(graph: Graph, start: Node, row: dict, other: dict) -> Node:
    graph.spend(len(row) // 8)
    for k, entry in row.items():
        if k in other:
            start = graph.sub(start, graph.mul(entry, other[k]))
    return start


def _reciprocal(graph: Graph, node: Node) -> Node:
    return graph.div(graph.constant(1, node.dtype), node)


def _cholesky(graph: Graph, _: JaxprEqn, matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with NaN in its last entry if the matrix is not positive definite."""
    if matrix.ndim != 2:
        raise Unsuited("only one matrix at a time is factorised")
    n, dtype = len(matrix), matrix[0, 0].dtype
    zero, is_definite = graph.constant(0, dtype), graph.true
    factor = np.full((n, n), zero)
    rows: list[dict[int, Node]] = [{} for _ in range(n)]  # left of the diagonal
    for j in range(n):
        pivot = _less_products(graph, matrix[j, j], rows[j], rows[j])
        is_definite = graph.both(is_definite, graph.apply("lt", zero, pivot))
        if j == n - 1:
            pivot = graph.select(is_definite, pivot, graph.constant(np.nan, dtype))
        factor[j, j] = graph.apply("sqrt", pivot)
        for i in range(j + 1, n):
            if (entry := _less_products(graph, matrix[i, j], rows[j], rows[i])).value != 0:
                factor[i, j] = rows[i][j] = graph.mul(entry, _reciprocal(graph, factor[j, j]))
    return factor


def _triangular_solve(
    graph: Graph, equation: JaxprEqn, matrix: np.ndarray, rhs: np.ndarray
) -> np.ndarray:
    given, n = equation.params, len(matrix)
    if matrix.ndim != 2 or not given["left_side"] or given["unit_diagonal"]:
        raise Unsuited("this form of triangular solve has no rule")
    matrix = matrix.T if given["transpose_a"] else matrix
    order = range(n) if given["lower"] != given["transpose_a"] else range(n)[::-1]

    def solve(column: np.ndarray) -> list[Node]:
        found: dict[int, Node] = {}
        for i in order:
            row = {k: matrix[i, k] for k in found if matrix[i, k].value != 0}
            rest = _less_products(graph, column[i], row, found)
            found[i] = graph.mul(rest, _reciprocal(graph, matrix[i, i]))
        return [found[i] for i in range(n)]

    columns = rhs.reshape(n, -1).T
    solved = as_array([node for column in columns for node in solve(column)], columns.shape)
    return solved.T.reshape(rhs.shape)


RULES: dict[str, Rule] = {"cholesky": _cholesky, "triangular_solve": _triangular_solve}
