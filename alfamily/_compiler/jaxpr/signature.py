"""A key that is equal for two traced programs only if they compute the same, derivatives too."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .callbacks import Callback
from .origin import CUSTOM_RULES, HIGH_LEVEL, has_users_rule, is_jaxs_own, is_users_rule
from .walk import aval, bind, callee, once_for_each, walk

RULE_ORDER = 2  # how many derivatives of a custom rule are compared
SHORT = 256  # bytes, which are kept as they are and not as a digest

IsInput = Callable[[JaxprEqn, int], bool]


class ByIdentity:
    """Stands in a key for a value that cannot be hashed, or must not be compared."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def content(array: Any) -> Hashable:
    """Equal for arrays with the same entries."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return array.dtype, content(jax.random.key_data(array))
    array = np.asarray(array)
    if array.nbytes <= SHORT:
        return array.shape, array.dtype, array.tobytes()
    entries = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.shape, array.dtype, hashlib.sha256(entries.data).digest()


def signature(jaxpr: Any, is_input: IsInput) -> Hashable:
    """`is_input` tells which literal operands of an equation may change without changing it."""
    return _Reader(RULE_ORDER).program(jaxpr, is_input)


class _Reader:
    def __init__(self, order: int) -> None:
        self.order = order
        self.known: dict[ByIdentity, Hashable] = {}

    def program(self, jaxpr: Any, is_input: IsInput = lambda *_: False) -> Hashable:
        lines: list[Hashable] = []

        def apply(equation: JaxprEqn, inputs: list) -> list:
            for place, operand in enumerate(equation.invars):
                if isinstance(operand, Literal):
                    number = None if is_input(equation, place) else content(operand.val)
                    inputs[place] = operand.aval, number
            lines.append((equation.primitive, tuple(inputs), self.parameters(equation)))
            return [(len(lines), place) for place in range(len(equation.outvars))]

        given = [*jaxpr.constvars, *jaxpr.invars]
        results = walk(jaxpr, range(len(given)), apply)
        results = [
            (v.aval, content(v.val)) if isinstance(v, Literal) else result
            for v, result in zip(jaxpr.outvars, results, strict=True)
        ]
        return tuple(map(aval, given)), tuple(lines), tuple(results)

    def parameters(self, equation: JaxprEqn) -> Hashable:
        name, called = equation.primitive.name, callee(equation)
        if name in CUSTOM_RULES:
            source = called.jaxpr.debug_info.func_src_info
            return self.value(called), source if is_jaxs_own(equation) else self.rule(equation)
        given = equation.params
        if name == HIGH_LEVEL:
            own = given["_prim"]
            settings = self.value([value for value in own.params.values() if not callable(value)])
            return type(own), settings, self.rule(equation) if is_users_rule(equation) else None
        if name == "jit":
            given = given | {"jaxpr": _of_jitted(called) or ByIdentity(called)}
        return tuple((key, self.value(value)) for key, value in given.items())

    def value(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if (key := ByIdentity(value)) not in self.known:
                constants = tuple(map(content, getattr(value, "consts", ())))
                self.known[key] = self.program(getattr(value, "jaxpr", value)), constants
            return self.known[key]
        if isinstance(value, tuple | list):
            return tuple(map(self.value, value))
        if isinstance(value, np.ndarray | np.generic | jax.Array | float):
            return content(value)
        return Callback(value) if callable(value) else hashable(value)

    def rule(self, equation: JaxprEqn) -> Hashable:
        """A custom derivative is a Python function, so it is known by what it traces to."""
        if self.order == 0:
            return None

        def differentiable(*inputs: Any) -> list:
            return [r for r in bind(equation, inputs) if jnp.issubdtype(r.dtype, jnp.inexact)]

        def pulled_back(*inputs: Any) -> Any:
            results, pullback = jax.vjp(differentiable, *inputs)
            return [a for a in pullback(results) if a.dtype != jax.dtypes.float0]

        shapes = [jax.ShapeDtypeStruct(aval(v).shape, aval(v).dtype) for v in equation.invars]
        try:
            derivative = jax.make_jaxpr(pulled_back)(*shapes)
        except Exception:  # it has no such derivative, and whoever needs one will say so
            return object() if self.order == RULE_ORDER else None
        return _Reader(self.order - 1).value(derivative)


class _Hashed:
    """A long key, whose hash is found once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def as_key(self) -> Hashable:
        return self._key

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, _Hashed) and self._key == other._key)


@once_for_each
def _of_jitted(program: Any) -> Hashable | None:
    """`None` if it holds a user's rules. They can be whole libraries, too slow to trace again."""
    return None if has_users_rule(program.jaxpr) else _Hashed(_Reader(0).value(program))
