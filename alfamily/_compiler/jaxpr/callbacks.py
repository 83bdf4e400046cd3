"""Tell when two traces call back the same Python code, though each made its own closure."""

import dataclasses
import dis
import functools
import types
from typing import Any

import numpy as np

from .modes import is_jaxs_own
from .walk import every_equation


def holds_python(jaxpr: Any) -> bool:
    """Whether code of the user's runs after the trace, as a callback or as a derivative's rule."""
    return any(
        "callback" in equation.params
        or equation.primitive.name == "custom_vjp_call"
        or (equation.primitive.name == "custom_jvp_call" and not is_jaxs_own(equation))
        for equation in every_equation(jaxpr)
    )


class Callback:
    """Equal to another if calling either would, at this moment, read and write the same things."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Callback) and _alike(self.function, other.function)
        except (RecursionError, ValueError, TypeError):
            return False


def _alike(a: Any, b: Any, is_private: bool = False) -> bool:
    """A list or a dict must be the very same, unless it `is_private` to a wrapper of JAX's."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, types.FunctionType):
        return a.__code__ is b.__code__ and a.__globals__ is b.__globals__ and _same_closure(a, b)
    if isinstance(a, functools.partial):
        return _alike((a.func, a.args), (b.func, b.args)) and _alike(a.keywords, b.keywords, True)
    if isinstance(a, tuple) or (is_private and isinstance(a, list)):
        return len(a) == len(b) and all(map(_alike, a, b))
    if is_private and isinstance(a, dict):
        return _alike(tuple(a.items()), tuple(b.items()))
    if dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        names = [field.name for field in dataclasses.fields(a)]
        return all(_alike(getattr(a, name), getattr(b, name)) for name in names)
    return not isinstance(a, np.ndarray) and hash(a) == hash(b) and bool(a == b)


def _same_closure(a: types.FunctionType, b: types.FunctionType) -> bool:
    is_private = str(a.__globals__.get("__name__")).startswith(("jax.", "equinox."))
    written = {i.argval for i in dis.get_instructions(a) if i.opname == "STORE_DEREF"}
    cells = zip(a.__code__.co_freevars, a.__closure__ or (), b.__closure__ or (), strict=True)
    return (
        _alike(a.__defaults__, b.__defaults__)
        and _alike(a.__kwdefaults__, b.__kwdefaults__, True)
        and all(
            one is other
            or (name not in written and _alike(one.cell_contents, other.cell_contents, is_private))
            for name, one, other in cells
        )
    )
