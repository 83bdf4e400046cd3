"""Tell JAX's own functions, whose meaning is known and never changes, from a user's."""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from .walk import aval, callee, every_equation

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
HIGH_LEVEL = "call_hi_primitive"
_JAX = Path(jax.__file__).parent


def is_jaxs_own(call: JaxprEqn) -> bool:
    """Whether it calls a function of JAX's, with no derivative but the one that JAX gave it."""
    called = callee(call).jaxpr
    source = called.debug_info
    if source.func_filename is None or not Path(source.func_filename).is_relative_to(_JAX):
        return False
    if call.primitive.name not in CUSTOM_RULES:
        return True
    if source.func_name == "_custom_root":  # before JAX 0.11. Its rule calls the user's functions
        return False
    # A user may put a rule on a function of JAX's that has none, or around one that has.
    path = Path(source.func_filename).relative_to(_JAX.parent).with_suffix("")
    original = getattr(sys.modules.get(".".join(path.parts)), source.func_name, None)
    return isinstance(original, jax.custom_jvp) and not any(
        callee(each).jaxpr.debug_info.func_src_info == source.func_src_info
        for each in called.eqns
        if each.primitive.name in CUSTOM_RULES
    )


def is_users_rule(equation: JaxprEqn) -> bool:
    if equation.primitive.name == HIGH_LEVEL:  # such as `custom_root`, which holds functions
        return any(map(callable, equation.params["_prim"].params.values()))
    return equation.primitive.name in CUSTOM_RULES and not is_jaxs_own(equation)


def holds_users_floats(jaxpr: Any) -> bool:
    """Whether it has arrays of them built in, as a jitted function has those that it reads."""

    def built_in(equation: JaxprEqn) -> list:
        if callee(equation) is not None and is_jaxs_own(equation):
            return []
        literals = [v.val for v in equation.invars if isinstance(v, Literal) and aval(v).ndim]
        programs = jax.tree.leaves(list(equation.params.values()))
        return literals + [a for program in programs for a in getattr(program, "consts", ())]

    arrays = (a for equation in every_equation(jaxpr) for a in built_in(equation))
    return any(jnp.issubdtype(jnp.result_type(a), jnp.inexact) for a in arrays)


def has_users_rule(jaxpr: Any) -> bool:
    """Whether code of the user's runs after the trace, as a derivative's rule."""
    return any(map(is_users_rule, every_equation(jaxpr)))
