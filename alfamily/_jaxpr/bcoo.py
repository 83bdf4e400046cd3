"""Rewrite products with JAX's `BCOO` matrices as gathers and scatters, which asdex can analyse."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .numpy_rules import RULES
from .walk import bind, callee, walk


def without_bcoo(function: Callable) -> Callable:
    """The same function of arrays, which must return one array."""
    return lambda *given: _evaluate(jax.make_jaxpr(function)(*given), given)[0]


def _evaluate(program: Any, inputs: Sequence) -> list:
    return walk(program.jaxpr, [*program.consts, *inputs], _apply)


def _apply(equation: JaxprEqn, given: list) -> list:
    name = equation.primitive.name
    if name == "jit":
        return _evaluate(callee(equation), given)
    if name == "bcoo_dot_general":
        entries, places, vector = given
        return [_product(entries, places, vector, equation.params)]
    if name in ("slice", "squeeze") and isinstance(given[0], np.ndarray):
        # A function's scalars are taken from one vector, and asdex should see them as constants.
        function: Any = RULES[name](equation)
        return [function(np.asarray(given[0])[..., None])[..., 0]]
    return bind(equation, given)


def _product(entries: Any, places: Any, vector: Any, parameters: dict) -> jax.Array:
    (summed, _), _ = parameters["dimension_numbers"]
    shape = parameters["lhs_spinfo"].shape
    is_plain = len(shape) == 2 and len(summed) == entries.ndim == vector.ndim == 1
    if not is_plain or isinstance(places, jax.core.Tracer):
        raise NotImplementedError("Only a constant BCOO matrix times a vector can be analysed.")
    real = np.flatnonzero((np.asarray(places) < np.array([shape])).all(axis=1))  # not padding
    rows, columns = (np.asarray(places)[real, axis] for axis in (1 - summed[0], summed[0]))
    terms = jnp.asarray(entries)[real] * jnp.asarray(vector)[columns]
    return jnp.zeros(shape[1 - summed[0]], terms.dtype).at[rows].add(terms)
