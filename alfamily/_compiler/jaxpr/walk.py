"""The one walker of traced programs, and what can be read off them without running them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params, subjaxprs

from .varying import axes_of, forget, forgotten, recall

Found = TypeVar("Found")
Apply = Callable[[JaxprEqn, list], Sequence]
Shapes = tuple[tuple[tuple[int, ...], Any], ...]
"""The shape and the dtype of each of some arrays."""
Structure: TypeAlias = Any
"""A `PyTreeDef`, which type checkers do not take for a type."""

LOOP_PASSES = 20  # a guess, for a loop whose length is not known
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def walk(jaxpr: Any, inputs: Sequence, apply: Apply) -> list:
    """Go through the equations that matter, where `apply` gives the results of each.

    `inputs` has a value for each constant and then each argument. A literal is read as its number.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in needed(jaxpr):
        results = apply(equation, [read(v) for v in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


def needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that have an effect, or lead to a result."""
    live = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(equation.outvars):
            kept.append(equation)
            live.update(v for v in equation.invars if not isinstance(v, Literal))
    return kept[::-1]


def bind(equation: JaxprEqn, inputs: Sequence) -> list:
    """Apply one equation to new inputs, as JAX would."""
    primitive = equation.primitive
    if axes := forgotten.get():
        inputs = [recall(a, axes_of(v)) for a, v in zip(inputs, equation.invars, strict=True)]
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    results = list(results) if primitive.multiple_results else [results]
    return [forget(a, axes) for a in results] if axes else results


def callee(equation: JaxprEqn) -> Any:
    """The closed jaxpr that an equation merely calls, derivative rules aside; or `None`."""
    name = equation.primitive.name
    return equation.params[_CALLS[name]] if name in _CALLS else None


def loop_inputs(equation: JaxprEqn, inputs: Sequence) -> tuple[list, list, list]:
    """A `while` loop's inputs: those of its test alone, of its body alone, and what it carries."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return list(inputs[:first]), list(inputs[first:second]), list(inputs[second:])


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a `scan`'s inputs are fixed, and how many after them are carried."""
    if "num_consts" in equation.params:  # before JAX 0.12
        return equation.params["num_consts"], equation.params["num_carry"]
    fixed, carried, _ = equation.params["ft_in"].unpack()
    return len(fixed), len(carried)


def aval(variable: Any) -> Any:
    """The shape and dtype of a variable or a literal."""
    return variable.aval


def shapes_of(variables: Sequence) -> Shapes:
    return tuple((like.shape, like.dtype) for like in map(aval, variables))


def every_equation(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Those inside calls and loops too."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from every_equation(inner)


def once_for_each(function: Callable[[Any], Found]) -> Callable[[Any], Found]:
    """Remember what it finds for a program, for as long as that lives.

    JAX gives the same program for each call of a jitted function, however long it is.
    """
    known: WeakKeyDictionary[Any, Found] = WeakKeyDictionary()

    def remembering(program: Any) -> Found:
        if program not in known:
            known[program] = function(program)
        return known[program]

    return remembering


def largest_array(jaxpr: Any) -> int:
    """The size of the largest result of any operation, as a measure of a function's cost."""
    results = (v for equation in every_equation(jaxpr) for v in equation.outvars)
    return max([1, *(getattr(v.aval, "size", 0) for v in results)])


def work(jaxpr: Any, depends: Sequence[bool], only: str | None = None) -> int:
    """About how many entries are computed from the marked constants and arguments.

    `only` names the one operation to count.
    """
    total, varying = 0, object()

    def apply(equation: JaxprEqn, inputs: list) -> list:
        nonlocal total
        given, called = [value is varying for value in inputs], callee(equation)
        if any(given) and called is not None:
            total += work(called.jaxpr, [False] * len(called.consts) + given, only)
        elif any(given):
            passes = equation.params.get(
                "length", LOOP_PASSES if equation.primitive.name == "while" else 1
            )
            for inner in jaxprs_in_params(equation.params):
                total += passes * work(inner, [True] * len([*inner.constvars, *inner.invars]), only)
            if only in (None, equation.primitive.name):
                arrays = (*equation.invars, *equation.outvars)
                total += max(getattr(v.aval, "size", 0) for v in arrays)
        return [any(given) and varying] * len(equation.outvars)

    walk(jaxpr, [own and varying for own in depends], apply)
    return total


def operation_count(jaxpr: Any) -> int:
    return sum(1 for _ in every_equation(jaxpr))
