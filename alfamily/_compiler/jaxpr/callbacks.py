"""Tell when two traces call back the same Python code, though each made its own closure."""

import dataclasses
import functools
import types
from typing import Any

import numpy as np


class Callback:
    """Equal to another if calling either would read and write the same things."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def as_key(self) -> object:
        return self.function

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
    """Any code but a wrapper of JAX's may assign to a variable, so that must be the very same."""
    is_private = str(a.__globals__.get("__name__")).startswith(("jax.", "equinox."))
    cells = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
    return (
        _alike(a.__defaults__, b.__defaults__)
        and _alike(a.__kwdefaults__, b.__kwdefaults__, True)
        and all(
            one is other or (is_private and _alike(one.cell_contents, other.cell_contents, True))
            for one, other in cells
        )
    )
