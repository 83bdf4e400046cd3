"""Give an index past the end of an array the derivative of what it reads.

`x[index]` reads the last entry there, but promises JAX that no index is out of range, and the
gradient of that read is dropped. A solver would then follow the slope of some other function.
"""

from typing import Any
from weakref import WeakKeyDictionary

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .walk import every_equation

_MODES = lax.GatherScatterMode
# A program inside a `jit` is known by its identity, so it is rewritten only once.
_rewritten: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def clamped(program: Any) -> Any:
    """The jaxpr, open or closed, with each such gather made to clip."""
    jaxpr = getattr(program, "jaxpr", program)
    if program not in _rewritten and any(map(_promises, every_equation(jaxpr))):
        new = jaxpr.replace(eqns=list(map(_clamped, jaxpr.eqns)))
        _rewritten[program] = new if jaxpr is program else ClosedJaxpr(new, program.consts)
    return _rewritten.get(program, program)


def _promises(equation: JaxprEqn) -> bool:
    given = equation.params
    is_gather = equation.primitive.name == "gather"
    return is_gather and given["mode"] == _MODES.PROMISE_IN_BOUNDS and not given["unique_indices"]


def _clamped(equation: JaxprEqn) -> JaxprEqn:
    if _promises(equation):
        return equation.replace(params={**equation.params, "mode": _MODES.CLIP})
    return equation.replace(params={key: _inside(a) for key, a in equation.params.items()})


def _inside(parameter: Any) -> Any:
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        return clamped(parameter)
    return tuple(map(_inside, parameter)) if type(parameter) is tuple else parameter
