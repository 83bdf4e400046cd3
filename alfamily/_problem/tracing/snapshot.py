"""Everything that a Python function can read, as a key.

While two calls have the same snapshot, tracing the function again would give the same program.
The rule is to give up on anything that cannot be seen through, so that it is traced every time.
"""

import dis
import enum
import functools
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.core
import numpy as np

from ..._compiler.cache import Cache
from ..._compiler.jaxpr.signature import ByIdentity
from .watch import ABSENT, Watch

MOST_OBJECTS = 3000  # beyond this, tracing is about as quick

# What these define depends on nothing but its arguments and JAX's settings, apart from `_IMPURE`.
_PURE = """abc alfamily builtins cmath collections dataclasses equinox functools itertools jax
    jaxlib math numpy operator _operator typing""".split()
_IMPURE = """__import__ eval exec globals input open
    datetime64 fromfile fromregex genfromtxt load loadtxt memmap""".split()
_VALUES = {type(None), bool, int, str, bytes, range, type(...), type(NotImplemented)}
_CONTAINERS = (tuple, list, set, frozenset, dict)
_NATIVE_CALLABLES = (
    types.WrapperDescriptorType,
    types.MethodDescriptorType,
    np.ufunc,
    type(np.concatenate),
)
_MADE_ON_THE_SPOT = (tuple, types.MethodType, jax.tree_util.PyTreeDef)
_JITTED = type(jax.jit(abs))
_OF_A_FUNCTION = ("__defaults__", "__kwdefaults__", "__dict__")
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "__repr__"}


class _Opaque(Exception):
    """Something that the function can read may change unseen."""


class _Snapshot:
    """Its hash is found once."""

    def __init__(self, seen: list[Hashable]) -> None:
        self._seen = tuple(seen)
        self._hash = hash(self._seen)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self._seen == other._seen


_latest: Cache[tuple[tuple, Watch, _Snapshot]] = Cache(capacity=64)


def snapshot(*roots: Any) -> Hashable | None:
    """`None` if the roots lead to anything opaque, such as a file, a generator or a clock."""
    key = tuple(map(id, roots))  # the cache holds on to the roots, so no id is reused
    if (known := _latest.get(key)) is not None and known[1].sees_no_change():
        return known[2]
    camera = _Camera()
    try:
        camera.see_all(roots)
    except (_Opaque, RecursionError):
        return None
    _latest.put(key, (roots, camera.watch, found := _Snapshot(camera.seen)))
    return found


def details(structure: Any) -> list:
    """The objects that a pytree's structure holds, which is itself made anew for each call."""
    node, own = structure.node_data() or (None, None)
    parts = list(own or ()) if node is dict or type(own) is tuple else [own]
    children = structure.children()
    found = [node, type(own), len(parts), *parts, len(children)]
    return found + [detail for child in children for detail in details(child)]


class _Camera:
    """Whatever may change is read through `watch`."""

    def __init__(self) -> None:
        self.seen: list[Hashable] = []
        self.places: dict[int, tuple[int, Any]] = {}  # it keeps the object, so no id is reused
        self.watch = Watch()

    def see_all(self, things: Iterable) -> None:
        for thing in things:
            self.see(thing)
        self.seen.append(")")

    def see(self, thing: Any) -> None:
        kind = type(thing)
        if len(self.seen) > MOST_OBJECTS:
            raise _Opaque
        if kind in _VALUES:
            self.seen.append((kind, thing))
        elif kind in (float, complex):
            self.seen.append((kind, repr(thing)))  # -0.0 equals 0.0, and NaN nothing
        elif id(thing) in self.places:
            self.seen.append(self.places[id(thing)][0])
        else:
            self.places[id(thing)] = len(self.places), thing
            self.see_inside(thing, kind)

    def see_inside(self, thing: Any, kind: type) -> None:
        if kind is types.FunctionType:
            self.see_function(thing)
        elif kind is np.ndarray or isinstance(thing, np.generic):
            _require(not thing.dtype.hasobject)
            self.seen.append((kind, self.watch.numbers(thing)))
        elif isinstance(thing, jax.Array | _JITTED | enum.Enum | np.dtype):
            # An array cannot change, and JAX itself keeps what a jitted function first read.
            _require(not isinstance(thing, jax.core.Tracer))
            self.seen.append(ByIdentity(thing))
        elif isinstance(thing, type):
            self.see_class(thing)
        elif kind is types.ModuleType:
            # With NumPy itself in hand, a function could reach its random numbers or its files.
            _require(_is_pure(thing.__name__) and thing is not np)
            self.seen.append(thing)
        elif kind is types.BuiltinFunctionType or isinstance(thing, _NATIVE_CALLABLES):
            home = getattr(thing, "__module__", None) or getattr(thing, "__self__", np)
            home = home.__module__ if isinstance(home, type) else home
            _require(thing.__name__ not in _IMPURE and (home is np or _is_pure(home)))
            self.seen.append(thing)
        else:
            if not isinstance(thing, _MADE_ON_THE_SPOT):  # a callback may hold on to it
                self.seen.append(ByIdentity(thing))
            self.watch.attribute(thing, "__class__")
            self.see(kind)
            self.see_all(_parts(thing, kind, self.watch))

    def see_function(self, function: types.FunctionType) -> None:
        code, namespace = self.watch.attribute(function, "__code__"), function.__globals__
        self.seen += [ByIdentity(function), ByIdentity(code)]
        is_pure = _is_pure(namespace.get("__name__"))
        if is_pure:
            _require(function.__name__ not in _IMPURE)
            if "<locals>" not in code.co_qualname:
                return
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        try:
            enclosed = {name: self.watch.contents(cell) for name, cell in cells.items()}
        except ValueError:  # a variable that has no value yet
            raise _Opaque from None
        if is_pure:  # made by a library, perhaps around a function of the user's
            self.see_all(enclosed.values())
            return
        self.see_all(self.watch.attribute(function, name) for name in _OF_A_FUNCTION)
        for is_global, name, attributes in _reads(code):
            if not is_global:
                self.see_through(enclosed.get(name), attributes)
            elif (value := self.watch.entry(namespace, name)) is not ABSENT:
                self.see_through(value, attributes)
            else:
                _require(name not in _IMPURE)
                self.seen.append(name)

    def see_through(self, thing: Any, attributes: tuple[str, ...]) -> None:
        """Of a module, only the named attribute is read. A list that is appended to is not read."""
        for name in attributes:
            if type(thing) is list and name == "append":
                self.seen.append(ByIdentity(thing))
                return
            if type(thing) is not types.ModuleType:
                break
            _require(name not in _IMPURE)
            thing = self.watch.attribute(thing, name)
            _require(thing is not ABSENT)
        self.see(thing)

    def see_class(self, kind: type) -> None:
        self.seen.append(kind)
        for base in self.watch.attribute(kind, "__mro__"):
            if _is_pure(base.__module__):
                _require(base.__name__ not in _IMPURE)
                continue
            members = [item for item in self.watch.items(vars(base)) if _may_be_read(*item)]
            self.see_all(part for member in members for part in member)


def _require(is_clear: bool) -> None:
    if not is_clear:
        raise _Opaque


def _is_pure(module: Any) -> bool:
    if not isinstance(module, str) or module.startswith("numpy.random"):
        return False
    return module.partition(".")[0] in _PURE


def _may_be_read(name: str, member: Any) -> bool:
    if name in _BOOKKEEPING or isinstance(member, types.MemberDescriptorType):
        return False
    return not name.startswith("__") or callable(member)


def _parts(thing: Any, kind: type, watch: Watch) -> list:
    """What an instance holds. One of a class that is written in C may hold more than it shows."""
    if isinstance(thing, _CONTAINERS):
        _require(len(thing) <= MOST_OBJECTS)
        entries = watch.items(thing) if isinstance(thing, dict) else watch.members(thing)
        own = watch.attribute(thing, "__dict__")
        return entries if own is ABSENT else [*entries, own]
    if kind is types.MethodType:
        return [thing.__func__, thing.__self__]
    if kind is functools.partial:
        return [thing.func, thing.args, thing.keywords]
    if kind in (staticmethod, classmethod):
        return [thing.__func__]
    if kind is property:
        return [thing.fget]
    if kind is slice:
        return [thing.start, thing.stop, thing.step]
    if kind is jax.tree_util.PyTreeDef:
        return details(thing)
    if kind.__name__ == "_tuplegetter":  # a field of a named tuple
        return []
    _require(kind is types.SimpleNamespace or _is_written_in_python(kind))
    members = (member for base in kind.__mro__ for member in vars(base).items())
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
    found = [(name, watch.attribute(thing, name)) for name in slots if not name.startswith("__")]
    own = watch.attribute(thing, "__dict__")
    found += [] if own is ABSENT else watch.items(own)
    return [item for item in found if item[1] is not ABSENT]


def _is_written_in_python(kind: type) -> bool:
    makers = (vars(base).get("__new__") for base in kind.__mro__[:-1])
    is_heap_type = kind.__flags__ & (1 << 9)
    return bool(is_heap_type) and all(m is None or isinstance(m, staticmethod) for m in makers)


@functools.lru_cache(maxsize=1024)
def _reads(code: types.CodeType) -> tuple[tuple[bool, str, tuple[str, ...]], ...]:
    """Each outer variable that code loads: if it is global, its name, and the attributes taken."""
    found: list[tuple[bool, str, list[str]]] = []
    is_open = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in ("LOAD_ATTR", "LOAD_METHOD") and is_open:
            found[-1][2].append(name)
        elif operation != "EXTENDED_ARG":
            is_global = operation in ("LOAD_GLOBAL", "LOAD_NAME")
            is_open = is_global or (operation.endswith("DEREF") and name in code.co_freevars)
            if is_open:
                found.append((is_global, name, []))
            elif operation == "IMPORT_NAME":
                found.append((True, "__import__", []))
    own = [(is_global, name, tuple(attributes)) for is_global, name, attributes in found]
    inner = [read for c in code.co_consts if isinstance(c, types.CodeType) for read in _reads(c)]
    return tuple(dict.fromkeys([*own, *inner]))
