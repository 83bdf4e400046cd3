"""From one of JAX's equations to core operations. A new primitive is one entry of `LOWERINGS`."""

import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxpr.forms import is_known
from ..jaxpr.walk import aval
from . import entrywise, indexing, moves, reductions
from .interface import Core, Lowering, Unsuited, Value, result_of


def _linear_solve(core: Core, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    counts = equation.params["const_lengths"]
    own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
    return core.run(equation.params["jaxprs"].solve, own + inputs[sum(counts) :])


def _platform_index(core: Core, equation: JaxprEqn) -> Value:
    """The branch for a CPU, or else the default one, which is last."""
    branches = equation.params["platforms"]
    index = next((k for k, names in enumerate(branches) if names is None or "cpu" in names), None)
    if index is None:
        raise Unsuited("a choice by platform has no branch for a CPU")
    return core.number(index, result_of(equation))


def _zeros(core: Core, equation: JaxprEqn) -> list[Value]:
    results = map(aval, equation.outvars)
    return [core.constant(np.broadcast_to(np.zeros((), a.dtype), a.shape)) for a in results]


_OF_ANY_DTYPE: dict[str, Lowering] = {
    **dict.fromkeys(
        ("copy", "name", "optimization_barrier", "stop_gradient"),
        lambda _, __, *inputs: list(inputs),
    ),
    "custom_linear_solve": _linear_solve,
    "remat2": lambda core, equation, *inputs: core.run(equation.params["jaxpr"], inputs),
}
LOWERINGS: dict[str, Lowering] = {
    **_OF_ANY_DTYPE,
    **entrywise.LOWERINGS,
    **indexing.LOWERINGS,
    **moves.LOWERINGS,
    **reductions.LOWERINGS,
    **dict.fromkeys(("empty", "empty2"), _zeros),
    "platform_index": _platform_index,
}


def lower(core: Core, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """The equation's results. It raises `Unsuited` for any form that it does not know."""
    name, results = equation.primitive.name, list(map(aval, equation.outvars))
    if name not in LOWERINGS or equation.effects:
        raise Unsuited(f"{name} has no rule")
    if not is_known(equation):
        raise Unsuited(f"this form of {name} has no rule")
    if name not in _OF_ANY_DTYPE:
        for each in (*inputs, *results):
            if not core.accepts(each.dtype):
                raise Unsuited(f"numbers of type {each.dtype} have no rules")
        if not any(result.size for result in results):
            return _zeros(core, equation)
    found = LOWERINGS[name](core, equation, *inputs)
    return found if isinstance(found, list) else [found]
