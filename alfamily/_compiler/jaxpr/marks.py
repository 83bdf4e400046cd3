"""Marks on the calls in a trace that a translation must treat in a way of their own.

A mark is the name of a `jax.jit` call. JAX keeps that name on the call's derivatives and on its
batched forms, so the call is found however it has been transformed.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from .walk import every_equation

FOREIGN = "alfamily_foreign"  # someone else's code, which must mean exactly what it does in JAX
HOST_CALL = "alfamily_host_call"  # a Python function of NumPy arrays


def marked(mark: str, function: Callable) -> Callable:
    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = mark
    return jax.jit(call)


def has_mark(mark: str, equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == mark


def holds_mark(mark: str, jaxpr: Any) -> bool:
    return any(has_mark(mark, equation) for equation in every_equation(jaxpr))
