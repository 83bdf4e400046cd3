"""Name the operations whose kinks or jumps are not rounded off, for the message of a failed solve.

A solution holds them as the bits of one integer, so that all solutions have one pytree structure.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from ..._compiler.jaxpr.modes import is_inexact
from ..._compiler.jaxpr.origin import is_jaxs_own
from ..._compiler.jaxpr.walk import aval, callee, every_equation

# Each as the user knows it, with its primitives. Saved files hold the bits, so add only at the end.
_OPERATIONS = {
    "where": "select_n",
    "a comparison": "",
    "a conversion to integers": "",
    "abs": "abs",
    "maximum": "max reduce_max cummax reduce_window_max scatter-max",
    "minimum": "min reduce_min cummin reduce_window_min scatter-min",
    "clamp": "clamp",
    "sqrt": "sqrt",
    "sort": "sort",
    "top_k": "top_k approx_top_k",
    "argmax": "argmax",
    "argmin": "argmin",
    "floor": "floor",
    "ceil": "ceil",
    "round": "round",
    "sign": "sign",
    "remainder": "rem",
    "eigenvalues": "eig eigh",
    "singular values": "svd",
    "interp": "",
}
MAY_JUMP = {"select_n": ["where"], "_interp": ["interp"]}  # their rules round off only a kink
_NAMES = {each: name for name, primitives in _OPERATIONS.items() for each in primitives.split()}


def rough_names(equation: JaxprEqn) -> set[str]:
    """Those in an equation that is left as it is, and some of whose operands vary."""
    if callee(equation) is not None and is_jaxs_own(equation):  # such as softplus, which is smooth
        return set()
    if equation.primitive.name == "convert_element_type":
        if aval(equation.invars[0]).dtype == bool:
            return {"a comparison"}
        is_cut = jnp.issubdtype(aval(equation.outvars[0]).dtype, jnp.integer)
        return {"a conversion to integers"} if is_cut else set()
    if equation.primitive.name == "select_n":  # on a condition that does not vary
        return set()
    return names_within(equation)


def names_within(equation: JaxprEqn) -> set[str]:
    """Those of the equation itself, and of the programs that it holds."""
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in every_equation(jaxpr))
    return {
        _NAMES[each.primitive.name]
        for each in (equation, *inner)
        if each.primitive.name in _NAMES and any(is_inexact(aval(v)) for v in each.invars)
    }


def as_bits(names: Iterable[str]) -> int:
    return sum(1 << list(_OPERATIONS).index(name) for name in set(names))


def from_bits(bits: int) -> list[str]:
    return [name for place, name in enumerate(_OPERATIONS) if bits >> place & 1]
