"""Give an index past the end of an array the derivative of what it reads.

`x[index]` reads the last entry there, but promises JAX that no index is out of range, and the
gradient of that read is dropped. The gradient is then that of some other function.
"""

import operator
from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .walk import once_for_each

_MODES = lax.GatherScatterMode


def clamped(program: Any) -> Any:
    """The jaxpr, open or closed, with each such gather made to clip."""
    return _rewritten(program) or program


@once_for_each  # also because a program inside a `jit` is known by its identity
def _rewritten(program: Any) -> Any:
    jaxpr = getattr(program, "jaxpr", program)
    equations = list(map(_clamped, jaxpr.eqns))
    if all(map(operator.is_, equations, jaxpr.eqns)):
        return None
    new = jaxpr.replace(eqns=equations)
    return new if jaxpr is program else ClosedJaxpr(new, program.consts)


def _promises(equation: JaxprEqn) -> bool:
    given = equation.params
    is_gather = equation.primitive.name == "gather"
    return is_gather and given["mode"] == _MODES.PROMISE_IN_BOUNDS and not given["unique_indices"]


def _clamped(equation: JaxprEqn) -> JaxprEqn:
    if _promises(equation):
        return equation.replace(params={**equation.params, "mode": _MODES.CLIP})
    changed = {key: new for key, a in equation.params.items() if (new := _inside(a)) is not None}
    return equation.replace(params={**equation.params, **changed}) if changed else equation


def _inside(parameter: Any) -> Any:
    """The parameter rewritten, or `None` if it needs no change."""
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        return _rewritten(parameter)
    if type(parameter) is tuple and any(_inside(each) is not None for each in parameter):
        return tuple(_inside(each) or each for each in parameter)
    return None
