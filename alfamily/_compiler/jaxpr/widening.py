"""Run a float32 function in float64, by retyping its trace.

To call it again with JAX's float64 on would not do: its random numbers would differ, and so might
what it closes over.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .forms import is_known
from .modes import is_inexact, jvp_in
from .origin import HIGH_LEVEL
from .walk import aval, bind, callee, walk

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_OF_ANY_WIDTH = ("eig", "eigh", "qr", "svd")
_OF_ONE_WIDTH = ("bitcast_convert_type", HIGH_LEVEL)


def widened(function: Callable) -> Callable:
    """It takes and gives float64 in place of float32. Call it with JAX's float64 on.

    An operation that is not known stays in float32.
    """

    def call(*arguments: Any) -> Any:
        shapes = jax.tree.map(partial(_shape, _NARROWER), arguments)
        program, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        return jax.tree.structure(results).unflatten(_run(program, *jax.tree.leaves(arguments)))

    return call


def as_wide(array: Any) -> Any:
    return array.astype(_WIDER[array.dtype]) if array.dtype in _WIDER else array


def _shape(dtypes: dict, array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, dtypes.get(array.dtype, array.dtype))


def _run(program: Any, *inputs: Any) -> list:
    jaxpr = getattr(program, "jaxpr", program)
    found = walk(jaxpr, [*getattr(program, "consts", ()), *inputs], _apply)
    return list(map(partial(_read, _WIDER), found, jaxpr.outvars))


def _read(dtypes: dict, value: Any, variable: Any) -> Any:
    dtype = aval(variable).dtype
    return jnp.asarray(value, dtypes.get(dtype, dtype)) if isinstance(dtype, np.dtype) else value


def _apply(equation: JaxprEqn, inputs: list) -> Sequence:
    name, wide = equation.primitive.name, list(map(partial(_read, _WIDER), inputs, equation.invars))
    if name == "custom_jvp_call":
        return _with_its_rule(equation)(*wide)
    if name in ("jit", "closed_call"):
        return _run(callee(equation), *wide)
    if name in _OF_ANY_WIDTH or (is_known(equation) and name not in _OF_ONE_WIDTH):
        params = {key: _parameter(value) for key, value in equation.params.items()}
        return bind(equation.replace(params=params), wide)
    return bind(equation, list(map(partial(_read, {}), inputs, equation.invars)))


def _parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        shapes = [_shape(_WIDER, aval(v)) for v in getattr(value, "jaxpr", value).invars]
        program = jax.make_jaxpr(partial(_run, value))(*shapes)
        return program if isinstance(value, ClosedJaxpr) else program.jaxpr
    if isinstance(value, tuple) and any(isinstance(each, ClosedJaxpr) for each in value):
        return getattr(type(value), "_make", tuple)(map(_parameter, value))
    return _WIDER.get(value, value) if isinstance(value, np.dtype) else value


def _with_its_rule(equation: JaxprEqn) -> Callable:
    def change(primals: tuple, varied: dict) -> list:
        return jvp_in(lambda *inputs: bind(equation, list(inputs)), primals, varied)[1]

    def rule(primals: tuple, tangents: tuple) -> tuple:
        varied = {k: t for k, t in enumerate(tangents) if is_inexact(primals[k])}
        return function(*primals), widened(change)(primals, varied)

    function = jax.custom_jvp(partial(_run, callee(equation)))
    function.defjvp(rule)
    return function
