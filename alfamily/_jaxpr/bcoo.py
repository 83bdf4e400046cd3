"""Rewrite products with JAX's `BCOO` matrices as gathers and scatters, which asdex can analyse."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .walk import bind


def without_bcoo(function: Callable) -> Callable:
    """The same function of arrays, which must return one array."""
    return lambda *given: _evaluate(jax.make_jaxpr(function)(*given), given)[0]


def _evaluate(program: Any, inputs: Sequence) -> list:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(v) for v in equation.invars]
        if name == "jit":
            results = _evaluate(equation.params["jaxpr"], given)
        elif name == "bcoo_dot_general":
            entries, places, vector = given
            results = [_product(entries, places, vector, equation.params)]
        else:
            results = bind(equation, given)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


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
