"""The four arguments that may change from solve to solve: x0, bounds, args and warm_start."""

import inspect
import math
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.jaxpr.signature import ByIdentity, content
from .._problem.bounds import flat_limits, sides
from .._problem.layout import as_variables, flatten, is_numbers, namespace
from .._problem.problem import Point
from .._problem.semi_infinite import as_constraints
from .._problem.tracing.functions import Statement, TracedFunctions
from .._problem.tracing.partition import bits_if_key, floats_as_data, is_array, is_key, split
from .._problem.tracing.trace import trace
from .._solve.context import Guess
from .._solve.semi_infinite import nodes
from .warm_start import resumed


class Given(NamedTuple):
    """The arguments of one solve, as flat arrays."""

    data: list
    limits: Any
    guess: Guess
    constants: list
    """The leaves of x0 that are not variables."""


class Arguments:
    """Traces the functions with the first arguments, and holds later ones to their shapes."""

    def __init__(
        self,
        f: Any,
        x0: Any,
        ineq: Any,
        eq: Any,
        bounds: Any,
        semi_infinite: Any,
        args: Any,
        is_kept: bool,
    ) -> None:
        layout, variables, constants, dtype = as_variables(x0, "x0")
        limits = flat_limits(*sides(bounds), layout, dtype)
        self._constraints, args = as_constraints(semi_infinite), as_args(args)
        statement = Statement(f, ineq, eq, self._constraints, args, constants)
        self.functions, data = trace(statement, layout, dtype, is_kept)
        require_unwrapped(self.functions, data)
        x = flatten(variables, dtype, namespace(variables))
        y: Any = np.zeros(nodes.multiplier_count(self.functions), dtype)
        guess = Guess(Point(x, y), dtype.type(1), nodes.first_nodes(self.functions))
        self.first = Given(data, limits, guess, constants)
        self.args = _Leaves("args", args, len(split(statement[:4])[0]), is_kept)
        self._constants = _Leaves("x0", constants, self.args.places.stop, is_kept)
        self._constants_skeleton = split(constants)[1]
        self._shape_of_x = layout.shapes[0] if layout.is_one_array else None
        self.has_indices = self.args.has_indices or self._constants.has_indices

    def read(self, x0: Any, bounds: Any, args: Any, warm_start: Any) -> Given:
        """Each that is `None` stays as it was first given."""
        functions, (data, limits, guess, constants) = self.functions, self.first
        if x0 is not None:
            x, constants = self._flat(x0)
            guess = Guess(Point(x, guess.point.y), *guess[1:])
            data = self._constants.put_in(data, constants) if constants else data
        if bounds is not None:
            limits = self._limits(bounds)
        if args is not None:
            require_unwrapped(functions, data := self.args.put_in(data, as_args(args)))
        if warm_start is not None:
            guess = resumed(warm_start, functions, self._constraints)
        return Given(data, limits, guess, constants)

    def constants_in(self, data: list) -> list:
        return self._constants_skeleton.fill(data[self._constants.places.start :])

    def _flat(self, x0: Any) -> tuple[Any, list]:
        expected, dtype = self.functions.x_layout, self.functions.dtype
        if isinstance(x0, np.ndarray) and x0.dtype == dtype and x0.shape == self._shape_of_x:
            return x0.ravel(), []  # the general way takes as long as a small solve
        layout, variables, constants, _ = as_variables(x0, "x0")
        if layout != expected:
            raise _mismatch("x0", layout, expected)
        return flatten(variables, dtype, namespace(variables)), constants

    def _limits(self, bounds: Any) -> Any:
        (lower, upper), functions = sides(bounds), self.functions
        if len(self.first.limits):
            lower = -np.inf if lower is None else lower
        elif lower is not None or upper is not None:
            raise ValueError(
                "bounds are given, but this Solver was made without any, and has no code for them. "
                "Make it with bounds, which may be (-inf, inf)."
            )
        return flat_limits(lower, upper, functions.x_layout, functions.dtype)


class _Leaves:
    """What a pytree was like when the functions were traced, and where its arrays are."""

    def __init__(self, name: str, tree: Any, start: int, is_kept: bool) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(tree)
        self._name, self._paths = name, [path for path, _ in pairs]
        self.places = range(start, start + sum(is_array(leaf) for _, leaf in pairs))
        self._first = [
            jax.ShapeDtypeStruct(np.shape(leaf), _dtype(leaf)) if is_array(leaf) else leaf
            for _, leaf in pairs
        ]
        self._states = [_state(a) if is_kept and not is_array(a) else None for _, a in pairs]
        self.has_indices = any(
            isinstance(each, jax.ShapeDtypeStruct) and not jnp.issubdtype(each.dtype, np.inexact)
            for each in self._first
        )

    def put_in(self, data: list, tree: Any) -> list:
        leaves, structure = jax.tree.flatten(tree)
        if structure != self._structure:
            raise _mismatch(self._name, structure, self._structure)
        arrays = []
        for path, leaf, first, state in zip(
            self._paths, leaves, self._first, self._states, strict=True
        ):
            if isinstance(first, jax.ShapeDtypeStruct):
                arrays.append(self._as_first(path, leaf, first))
            elif leaf is not first and (is_array(leaf) or leaf != first):
                raise ValueError(
                    f"{self._named(path)} is {leaf!r:.60}, but this Solver was made for "
                    f"{first!r:.60}. Only arrays and floats may change, so make it with an array."
                )
            elif _state(leaf) != state:
                raise ValueError(
                    f"{self._named(path)}, a {type(leaf).__name__}, has changed since this Solver "
                    "was made, and the Solver would not see that. Give its arrays in a pytree, "
                    "such as a dict or a NamedTuple, or register its class with JAX."
                )
        return data[: self.places.start] + arrays + data[self.places.stop :]

    def _as_first(self, path: Any, leaf: Any, first: jax.ShapeDtypeStruct) -> Any:
        is_float = first.dtype in (np.float32, np.float64)
        if not (is_array(leaf) or type(leaf) in (int, bool)) or np.shape(leaf) != first.shape:
            found = f"shape {np.shape(leaf)}" if is_array(leaf) else f"the value {leaf!r:.60}"
            raise _mismatch(self._named(path), found, f"shape {first.shape}")
        if isinstance(leaf, int) or (isinstance(leaf, float) and is_float):
            return np.asarray(leaf, first.dtype)
        is_alike = _dtype(leaf) == first.dtype
        if is_alike and not getattr(leaf, "weak_type", False):
            return bits_if_key(leaf)
        if is_alike or (is_float and not is_key(leaf) and _dtype(leaf).kind != "c"):
            return namespace(leaf).asarray(leaf, first.dtype)
        raise _mismatch(self._named(path), f"dtype {_dtype(leaf)}", f"dtype {first.dtype}")

    def _named(self, path: Any) -> str:
        return "args" + jax.tree_util.keystr(path) if self._name == "args" else "A leaf of x0"


def _state(node: Any, outer: tuple[int, ...] = ()) -> Any:
    """What an object that is no pytree holds, in a form that differs once that has changed."""
    if isinstance(node, np.ndarray | np.generic) and node.dtype != object:
        return content(node)
    if isinstance(node, numbers.Number | str | bytes | None):
        return node if node == node else ByIdentity(math.nan)  # NaN differs from itself
    if id(node) in outer or isinstance(node, Array | type | ModuleType) or inspect.isroutine(node):
        return ByIdentity(node)
    if isinstance(node, Mapping):
        parts = [*node.keys(), *node.values()]
    elif isinstance(node, list | tuple | set):
        parts = list(node)
    else:
        names = [*getattr(node, "__dict__", ()), *getattr(node, "__slots__", ())]
        parts = [getattr(node, name, None) for name in names]
    return type(node), [_state(part, (*outer, id(node))) for part in parts]


def _dtype(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", float)
    return dtype if is_key(leaf) else jax.dtypes.canonicalize_dtype(dtype)


def _mismatch(name: str, found: Any, expected: Any) -> ValueError:
    return ValueError(
        f"{name} has {found}, but this Solver was made for {expected}. Make another for it."
    )


def as_args(args: Any) -> tuple:
    """`args` as a tuple, with lists of numbers as vectors."""
    args = args if type(args) is tuple else (args,)
    if not args:
        return args

    def is_vector(node: Any) -> bool:
        return type(node) is list and is_numbers(node)

    args = jax.tree.map(
        lambda leaf: np.asarray(leaf) if is_vector(leaf) else leaf,
        args,
        is_leaf=lambda node: is_vector(node) or isinstance(node, eqx.Module),
    )
    return floats_as_data(args)


def require_unwrapped(functions: TracedFunctions, data: list) -> None:
    """JAX would cut NumPy's 64-bit integers to 32 bits without a word."""
    for place, array in enumerate(data[: functions.array_count]):
        if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "iu":
            continue
        kept = jax.dtypes.canonicalize_dtype(array.dtype)
        if kept != array.dtype and np.any(array.astype(kept) != array) and functions.reads(place):
            raise OverflowError(
                f"args holds integers from {array.min()} to {array.max()}, which do not fit in "
                f'{kept}. Give them as floats, or call jax.config.update("jax_enable_x64", True).'
            )
