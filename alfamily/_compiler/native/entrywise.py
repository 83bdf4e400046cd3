"""JAX's elementwise operations, on one number. A rule takes the graph and the equation."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..to_numpy.rules import result_of
from .graph import BOOL, Graph, Node, Unsuited

Rule = Callable[[Graph, JaxprEqn], Callable[..., Node]]

LIBM = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod log
    log1p pow sin sinh tan tanh""".split()
"""The operations that are a call, by the C library's names for them."""
SHORT_POWERS = range(-1, 7)  # exponents that become products


def _divide(graph: Graph, a: Node, b: Node) -> Node:
    return graph.div(a, b) if a.dtype.kind == "f" else _of_integers(graph, "div", a, b)


def _remainder(graph: Graph, a: Node, b: Node) -> Node:
    return graph.apply("fmod", a, b) if a.dtype.kind == "f" else _of_integers(graph, "rem", a, b)


def _of_integers(graph: Graph, operation: str, a: Node, b: Node) -> Node:
    if b.value is None or b.value <= 0:
        raise Unsuited("a processor traps on a division of integers by zero")
    if a.value is None:
        return graph.apply(operation, a, b)
    rest = np.fmod(a.value, b.value)
    return graph.constant(rest if operation == "rem" else (a.value - rest) // b.value, a.dtype)


def _integer_power(graph: Graph, power: int, a: Node) -> Node:
    one = graph.constant(1, a.dtype)
    if power <= 0:
        return _divide(graph, one, _integer_power(graph, -power, a)) if power else one
    half = _integer_power(graph, power // 2, a)
    return graph.mul(graph.mul(half, half), a if power % 2 else one)


def _power(graph: Graph, a: Node, power: Node) -> Node:
    if power.value is not None and power.value in SHORT_POWERS:
        return _integer_power(graph, int(power.value), a)
    return graph.apply("pow", a, graph.convert(power, a.dtype))


def _sign(graph: Graph, a: Node) -> Node:
    zero, one = graph.constant(0, a.dtype), graph.constant(1, a.dtype)
    below = graph.select(graph.apply("lt", a, zero), graph.neg(one), a)
    return graph.select(graph.apply("lt", zero, a), one, below)


def _logistic(graph: Graph, a: Node) -> Node:
    one = graph.constant(1, a.dtype)
    return graph.div(one, graph.add(one, graph.apply("exp", graph.neg(a))))


def _one_minus_square(graph: Graph, a: Node) -> Node:
    one = graph.constant(1, a.dtype)
    return graph.mul(graph.add(one, a), graph.sub(one, a))


def _select(graph: Graph, which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return graph.select(which, cases[-1], cases[0])
    found = cases[0]
    for index, case in enumerate(cases[1:], 1):
        is_reached = graph.apply("le", graph.constant(index, which.dtype), which)
        found = graph.select(is_reached, case, found)
    return found


def _shift_right(graph: Graph, a: Node, bits: Node) -> Node:
    if a.dtype.kind != "u" or bits.value is None or bits.value >= 8 * a.dtype.itemsize:
        raise Unsuited("only a known shift of an unsigned integer has a rule")
    if a.value is None:
        return graph.apply("shift_right", a, bits)
    return graph.constant(a.value >> bits.value, a.dtype)


def _round(graph: Graph, equation: JaxprEqn) -> Callable:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return partial(graph.apply, "roundeven" if to_even else "round")


def _reduce_precision(graph: Graph, equation: JaxprEqn) -> Callable:
    dtype, given = result_of(equation).dtype, equation.params
    dropped = np.finfo(dtype).nmant - given["mantissa_bits"]
    if given["exponent_bits"] != np.finfo(dtype).nexp or dropped <= 0:
        raise Unsuited("only a shorter mantissa has a rule")
    unsigned = np.dtype(f"u{dtype.itemsize}")
    number = partial(graph.constant, dtype=unsigned)

    def to_nearest_even(a: Node) -> Node:
        bits = graph.bitcast(a, unsigned)
        is_odd = graph.both(_shift_right(graph, bits, number(dropped)), number(1))
        bits = graph.add(graph.add(bits, is_odd), number((1 << (dropped - 1)) - 1))
        rounded = graph.bitcast(graph.both(bits, graph.invert(number((1 << dropped) - 1))), dtype)
        return graph.select(graph.apply("eq", a, a), rounded, a)

    return to_nearest_even


def _applied(operation: str) -> Callable[..., Node]:
    return lambda graph, *operands: graph.apply(operation, *operands)


_WITHOUT_PARAMETERS: dict[str, Callable[..., Node]] = {
    **{name: _applied(name) for name in (*LIBM, *"ceil eq floor le lt ne sqrt xor".split())},
    "abs": Graph.abs,
    "add": Graph.add,
    "add_any": Graph.add,
    "and": Graph.both,
    "clamp": lambda g, low, a, high: g.extreme("min", g.extreme("max", a, low), high),
    "div": _divide,
    "ge": lambda g, a, b: g.apply("le", b, a),
    "gt": lambda g, a, b: g.apply("lt", b, a),
    "is_finite": lambda g, a: g.apply("lt", g.abs(a), g.constant(np.inf, a.dtype)),
    "logistic": _logistic,
    "max": lambda g, a, b: g.extreme("max", a, b),
    "min": lambda g, a, b: g.extreme("min", a, b),
    "mul": Graph.mul,
    "neg": Graph.neg,
    "not": Graph.invert,
    "one_minus_square": _one_minus_square,
    "or": Graph.either,
    "pow": _power,
    "rem": _remainder,
    "rsqrt": lambda g, a: g.div(g.constant(1, a.dtype), g.apply("sqrt", a)),
    "select_n": _select,
    "shift_right_logical": _shift_right,
    "sign": _sign,
    "square": lambda g, a: g.mul(a, a),
    "sub": Graph.sub,
}
del _WITHOUT_PARAMETERS["fmod"]  # JAX calls it "rem"

RULES: dict[str, Rule] = {
    **{name: lambda g, _, f=f: partial(f, g) for name, f in _WITHOUT_PARAMETERS.items()},
    "convert_element_type": lambda g, e: partial(g.convert, dtype=result_of(e).dtype),
    "integer_pow": lambda g, e: partial(_integer_power, g, e.params["y"]),
    "reduce_precision": _reduce_precision,
    "round": _round,
}
