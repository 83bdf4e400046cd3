"""Looking into traced programs."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn, subjaxprs


def bind(equation: JaxprEqn, inputs: Sequence) -> list:
    """Apply one equation to new inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def largest_array(jaxpr: Any) -> int:
    """The size of the largest result of any operation, as a measure of a function's cost."""
    own = (getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars)
    return max([1, *own, *map(largest_array, subjaxprs(jaxpr))])


def operation_count(jaxpr: Any) -> int:
    return len(jaxpr.eqns) + sum(map(operation_count, subjaxprs(jaxpr)))
