"""JAX's entrywise operations, from the core's."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from .interface import BOOL, LIBM, Core, Lowering, Unsuited, Value, result_of

SHORT_POWERS = range(-1, 7)  # exponents that become products


def _reciprocal(core: Core, a: Value) -> Value:
    return core.entrywise("div", core.number(1, a), a)


def _integer_power(core: Core, a: Value, power: int) -> Value:
    if power < 0:
        return _reciprocal(core, _integer_power(core, a, -power))
    if power <= 1:
        return a if power else core.constant(np.ones(a.shape, a.dtype))
    half = _integer_power(core, a, power // 2)
    square = core.entrywise("mul", half, half)
    return core.entrywise("mul", square, a) if power % 2 else square


def _power(core: Core, a: Value, power: Value) -> Value:
    powers = core.known(power)
    if powers is None or not np.isin(powers, SHORT_POWERS).all():
        return core.entrywise("pow", a, core.convert(power, a.dtype))
    found = a
    for each in np.unique(powers):
        is_meant = core.constant(np.asarray(powers == each))
        found = core.entrywise("select", is_meant, _integer_power(core, a, int(each)), found)
    return found


def _polynomial(core: Core, x: Value, *coefficients: Value) -> Value:
    """Horner's rule. The constant term comes first."""
    return functools.reduce(
        lambda total, term: core.entrywise("add", core.entrywise("mul", total, x), term),
        reversed(coefficients),
    )


def _sign(core: Core, a: Value) -> Value:
    zero, one = core.number(0, a), core.number(1, a)
    below = core.entrywise("select", core.entrywise("lt", a, zero), core.entrywise("neg", one), a)
    return core.entrywise("select", core.entrywise("lt", zero, a), one, below)


def _logistic(core: Core, a: Value) -> Value:
    falling = core.entrywise("exp", core.entrywise("neg", a))
    return _reciprocal(core, core.entrywise("add", core.number(1, a), falling))


def _one_minus_square(core: Core, a: Value) -> Value:
    one = core.number(1, a)
    return core.entrywise("mul", core.entrywise("add", one, a), core.entrywise("sub", one, a))


def _select(core: Core, which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return core.entrywise("select", which, cases[-1], cases[0])
    found = cases[0]
    for index, case in enumerate(cases[1:], 1):
        is_reached = core.entrywise("le", core.number(index, which), which)
        found = core.entrywise("select", is_reached, case, found)
    return found


def _bitcast(core: Core, a: Value, dtype: np.dtype) -> Value:
    if dtype.itemsize != a.dtype.itemsize or BOOL in (dtype, a.dtype):
        raise Unsuited("only a bitcast between numbers of one size has a rule")
    return a if a.dtype == dtype else core.entrywise("bitcast", a, dtype=dtype)


def _unsigned(core: Core, a: Value) -> Value:
    return _bitcast(core, a, np.dtype(f"u{a.dtype.itemsize}"))


def _shift_right(core: Core, a: Value, bits: Value) -> Value:
    """A shift by the whole width or more leaves zero."""
    bits = _unsigned(core, bits)
    shifted = core.entrywise("shift_right", _unsigned(core, a), bits)
    is_short = core.entrywise("lt", bits, core.number(8 * a.dtype.itemsize, bits))
    kept = core.entrywise("select", is_short, shifted, core.number(0, shifted))
    return _bitcast(core, kept, a.dtype)


def _shift_right_with_sign(core: Core, a: Value, bits: Value) -> Value:
    signed = _bitcast(core, a, np.dtype(f"i{a.dtype.itemsize}"))
    is_negative = core.entrywise("lt", signed, core.number(0, signed))
    with_ones = core.entrywise("not", _shift_right(core, core.entrywise("not", a), bits))
    return core.entrywise("select", is_negative, with_ones, _shift_right(core, a, bits))


def _in_total_order(comparison: str) -> Callable[..., Value]:
    """From -NaN, through -0 and +0, to NaN."""

    def key(core: Core, a: Value) -> Value:
        if a.dtype.kind != "f":
            return a
        bits = _bitcast(core, a, np.dtype(f"i{a.dtype.itemsize}"))
        mirrored = core.entrywise("xor", bits, core.number(np.iinfo(bits.dtype).max, bits))
        is_negative = core.entrywise("lt", bits, core.number(0, bits))
        return core.entrywise("select", is_negative, mirrored, bits)

    return lambda core, a, b: core.entrywise(comparison, key(core, a), key(core, b))


def _reduce_precision(core: Core, equation: JaxprEqn, a: Value) -> Value:
    """To the nearest, and at a tie to the even one."""
    dropped = jnp.finfo(a.dtype).nmant - equation.params["mantissa_bits"]
    if equation.params["exponent_bits"] != jnp.finfo(a.dtype).nexp or dropped <= 0:
        raise Unsuited("only a shorter mantissa has a rule")
    bits = _unsigned(core, a)

    def by(operation: str, bits: Value, number: int) -> Value:
        return core.entrywise(operation, bits, core.number(number, bits))

    is_odd = by("and", by("shift_right", bits, dropped), 1)
    bits = by("add", core.entrywise("add", bits, is_odd), (1 << (dropped - 1)) - 1)
    rounded = by("and", bits, (1 << 8 * a.dtype.itemsize) - (1 << dropped))
    is_number = core.entrywise("eq", a, a)
    return core.entrywise("select", is_number, _bitcast(core, rounded, a.dtype), a)


def _round(core: Core, equation: JaxprEqn, a: Value) -> Value:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return core.entrywise("roundeven" if to_even else "round", a)


def _same(operation: str) -> Callable[..., Value]:
    return lambda core, *operands: core.entrywise(operation, *operands)


_UNCHANGED = "abs add and ceil div eq floor le lt max min mul ne neg not or rem sqrt sub xor"
_WITHOUT_PARAMETERS: dict[str, Callable[..., Value]] = {
    **{name: _same(name) for name in (*LIBM, *_UNCHANGED.split())},
    "add_any": _same("add"),
    "clamp": lambda c, low, a, high: c.entrywise("min", c.entrywise("max", a, low), high),
    "ge": lambda c, a, b: c.entrywise("le", b, a),
    "gt": lambda c, a, b: c.entrywise("lt", b, a),
    "is_finite": lambda c, a: c.entrywise("lt", c.entrywise("abs", a), c.number(np.inf, a)),
    "le_to": _in_total_order("le"),
    "logistic": _logistic,
    "lt_to": _in_total_order("lt"),
    "one_minus_square": _one_minus_square,
    "polynomial": _polynomial,
    "pow": _power,
    "rsqrt": lambda c, a: _reciprocal(c, c.entrywise("sqrt", a)),
    "select_n": _select,
    "shift_right_arithmetic": _shift_right_with_sign,
    "shift_right_logical": _shift_right,
    "sign": _sign,
    "square": lambda c, a: c.entrywise("mul", a, a),
}


def _at_full_size(function: Callable[..., Value]) -> Lowering:
    """A formula may leave out the very operand that gives the result its shape."""

    def lowering(core: Core, equation: JaxprEqn, *operands: Value) -> Value:
        found, shape = function(core, *operands), result_of(equation).shape
        if found.shape == shape:
            return found
        return core.broadcast(found, shape, range(len(found.shape)))

    return lowering


LOWERINGS: dict[str, Lowering] = {
    **{name: _at_full_size(function) for name, function in _WITHOUT_PARAMETERS.items()},
    "bitcast_convert_type": lambda core, e, a: _bitcast(core, a, result_of(e).dtype),
    "convert_element_type": lambda core, e, a: core.convert(a, result_of(e).dtype),
    "integer_pow": lambda core, e, a: _integer_power(core, a, e.params["y"]),
    "reduce_precision": _reduce_precision,
    "round": _round,
}
