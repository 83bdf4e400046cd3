"""A digest of a key, which means the same in every process.

Code is known by its name only if it is the package's or a library's, whose versions the store's
key holds. Whatever is not known here is refused, so that two programs never share a digest.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, primitives
from jax.tree_util import PyTreeDef

from ..jaxpr.walk import Structure
from .encoding import NotStorable

_KNOWN_CODE = ("alfamily", "builtins", "equinox", "jax", "jaxlib", "numpy")
_ATOMS = (int, str, bool, float, bytes, type(None))
# The libraries' types whose `repr` tells all that matters of them.
_SHOWN = frozenset(
    """AbstractMesh FTTuple KeyTy Mesh NamedSharding ShapedArray ShapeDtypeStruct UnspecifiedValue
    _Missing""".split()
)
_UNEXPORTED_PRIMITIVES = ("call_hi_primitive", "platform_index")


def fingerprint(key: object) -> bytes:
    """It may raise `NotStorable`. An object of the package's can offer its own `as_key()`."""
    words: list[str] = []
    _spell(key, words.append)
    return hashlib.sha256("\0".join(words).encode()).digest()


def _spell(value: Any, write: Callable[[str], None]) -> None:
    if type(value) in _ATOMS:
        return write(repr(value))
    if not isinstance(value, tuple | list):
        write(_name(type(value)))
        value = _parts(value)
    write(f"({len(value)}")
    for part in value:
        _spell(part, write)


def _parts(value: Any) -> tuple:
    if hasattr(type(value), "as_key"):
        return (value.as_key(),)
    if type(value) is PyTreeDef:
        return _node(value), *value.children()
    if isinstance(value, np.dtype | np.generic | Enum) or type(value).__name__ in _SHOWN:
        return (repr(value),)
    if isinstance(value, Primitive) and _is_jaxs(value):
        return (value.name,)
    if isinstance(value, frozenset):
        return tuple(sorted(map(fingerprint, value)))
    if isinstance(value, type) or (callable(value) and hasattr(value, "__qualname__")):
        return (_name(value),)
    if dataclasses.is_dataclass(value) and _package(type(value)) == "alfamily":
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    raise NotStorable(f"a {type(value).__name__} has no fingerprint")


def _node(structure: Structure) -> object:
    """A user's container only holds leaves. But one that extends the package's has code too."""
    if (node := structure.node_data()) is None:
        return "leaf"
    return node if any(_package(base) == "alfamily" for base in node[0].__mro__) else "container"


def _name(code: Any) -> str:
    """Of a class or a function. One that is a closure or a bound method has state of its own."""
    is_bound = getattr(code, "__self__", None) is not None
    if _package(code) not in _KNOWN_CODE or "<" in code.__qualname__ or is_bound:
        raise NotStorable(f"{code.__qualname__} may change from run to run")
    return f"{code.__module__}.{code.__qualname__}"


def _package(code: Any) -> str:
    return str(getattr(code, "__module__", "")).partition(".")[0]


def _is_jaxs(primitive: Primitive) -> bool:
    return primitive in _public_primitives() or primitive.name in _UNEXPORTED_PRIMITIVES


@functools.cache
def _public_primitives() -> frozenset[Primitive]:
    names = (vars(module).values() for module in (primitives, jax.lax, jax.lax.linalg))
    return frozenset(each for own in names for each in own if isinstance(each, Primitive))
