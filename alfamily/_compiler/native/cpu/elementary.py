"""`exp`, `log` and the circular functions from arithmetic, so that they act on a whole vector.

The C library takes its numbers one by one. Each function here splits off a power of two or a
multiple of π/2, and sums a series for the rest. They are right to two units in the last place, and
`tan` to four.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...core.interface import BOOL
from ..graph import Graph, Node

# log 2 in two parts. The first is so short that its product with any exponent is exact.
LOG_2 = (355 / 512, -2.1219444005469058277e-4)
# The terms that each series needs, by the bytes of a float.
EXP_TERMS, LOG_TERMS = {4: 8, 8: 14}, {4: 4, 8: 10}
SINE_TERMS = {4: 5, 8: 9}
# π/2 in parts. All but the last have 33 bits, so their products with a count up to FAR are exact.
HALF_PI = tuple(
    map(
        float.fromhex,
        "0x1.921fb544p+0 0x1.0b4611a6p-34 0x1.3198a2ep-69 0x1.b839a252049c1p-104".split(),
    )
)
FAR = 2.0**20


def _polynomial(graph: Graph, x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule, with the constant term first."""
    terms = [graph.constant(c, x.dtype) for c in reversed(coefficients)]
    return functools.reduce(lambda total, term: graph.add(graph.mul(total, x), term), terms)


@np.errstate(over="ignore")
def exp(graph: Graph, x: Node) -> Node:
    info, unsigned = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    number = functools.partial(graph.constant, dtype=x.dtype)
    # Adding this rounds to a whole number, which then stands in the lowest bits.
    whole = number(1.5 * 2.0**info.nmant)

    def nearest(a: Node, factor: float) -> Node:
        return graph.sub(graph.add(graph.mul(a, number(factor)), whole), whole)

    def two_to(power: Node) -> Node:
        bits = graph.bitcast(graph.add(power, whole), unsigned)
        bits = graph.add(bits, graph.constant(info.maxexp - 1, unsigned))
        return graph.bitcast(graph.mul(bits, graph.constant(1 << info.nmant, unsigned)), x.dtype)

    # Beyond this the answer is zero or infinite.
    limit = info.maxexp * 0.9
    rest = graph.extreme("min", graph.extreme("max", x, number(-limit)), number(limit))
    power = nearest(rest, 1 / math.log(2))
    for part in LOG_2:
        rest = graph.sub(rest, graph.mul(power, number(part)))
    series = [1 / math.factorial(k) for k in range(EXP_TERMS[x.dtype.itemsize])]
    half = nearest(power, 0.5)  # two factors reach the numbers that one would overflow on
    scaled = graph.mul(_polynomial(graph, rest, series), two_to(half))
    return graph.mul(scaled, two_to(graph.sub(power, half)))


@np.errstate(over="ignore")
def log(graph: Graph, x: Node) -> Node:
    info, unsigned = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    number = functools.partial(graph.constant, dtype=x.dtype)
    integer = functools.partial(graph.constant, dtype=unsigned)

    def bits_of(value: float) -> Node:
        return graph.bitcast(number(value), unsigned)

    # x = 2^power·(1 + f), where 1 + f is between √½ and √2.
    is_tiny, large = graph.apply("lt", x, number(info.tiny)), 2.0**info.nmant
    bits = graph.bitcast(graph.select(is_tiny, graph.mul(x, number(large)), x), unsigned)
    bits = graph.add(bits, graph.sub(bits_of(1), bits_of(0.5**0.5)))
    exponent = graph.either(graph.apply("shift_right", bits, integer(info.nmant)), bits_of(large))
    bias = large + info.maxexp - 1
    bias = graph.select(is_tiny, number(bias + info.nmant), number(bias))
    power = graph.sub(graph.bitcast(exponent, x.dtype), bias)
    mantissa = graph.add(graph.both(bits, integer((1 << info.nmant) - 1)), bits_of(0.5**0.5))
    f = graph.sub(graph.bitcast(mantissa, x.dtype), number(1))

    # log(1 + f) = 2s + 2s³/3 + 2s⁵/5 + ... with s = f/(2 + f), and 2s = f - sf.
    s = graph.div(f, graph.add(f, number(2)))
    series = [0, *(2 / (2 * k + 3) for k in range(LOG_TERMS[x.dtype.itemsize]))]
    found = graph.sub(f, graph.mul(s, graph.sub(f, _polynomial(graph, graph.mul(s, s), series))))
    for part in reversed(LOG_2):
        found = graph.add(found, graph.mul(power, number(part)))

    found = graph.select(graph.apply("lt", x, number(np.inf)), found, x)
    otherwise = graph.select(graph.apply("eq", x, number(0)), number(-np.inf), number(np.nan))
    return graph.select(graph.apply("lt", number(0), x), found, otherwise)


def _sine_and_cosine(graph: Graph, x: Node) -> tuple[Node, Node]:
    """They are found in float64, for an x up to `FAR`."""
    double, unsigned = np.dtype(np.float64), np.dtype(np.uint64)
    number = functools.partial(graph.constant, dtype=double)
    rest, whole = graph.convert(x, double), number(1.5 * 2.0**52)
    marked = graph.add(graph.mul(rest, number(2 / math.pi)), whole)
    for part in HALF_PI:
        rest = graph.sub(rest, graph.mul(graph.sub(marked, whole), number(part)))
    square, count = graph.mul(rest, rest), SINE_TERMS[x.dtype.itemsize]

    def series(first: int) -> Node:
        terms = [
            0,
            *((-1) ** k / math.factorial(2 * k + first) for k in range(1, count + 1 - first)),
        ]
        return _polynomial(graph, square, terms)

    def has_bit(quadrant: Node, bit: int) -> Node:
        return graph.convert(graph.both(quadrant, graph.constant(bit, unsigned)), BOOL)

    sine, cosine = graph.add(rest, graph.mul(rest, series(1))), graph.add(series(0), number(1))

    def in_quadrant(shift: int) -> Node:
        quadrant = graph.add(graph.bitcast(marked, unsigned), graph.constant(shift, unsigned))
        size = graph.select(has_bit(quadrant, 1), cosine, sine)
        return graph.select(has_bit(quadrant, 2), graph.neg(size), size)

    return in_quadrant(0), in_quadrant(1)


def is_far(graph: Graph, x: Node) -> Node:
    """Whether one of the `PERIODIC` functions must be left to the C library."""
    return graph.apply("lt", graph.constant(FAR, x.dtype), graph.abs(x))


PERIODIC: dict[str, Callable[[Graph, Node], Node]] = {
    "cos": lambda g, x: g.convert(_sine_and_cosine(g, x)[1], x.dtype),
    "sin": lambda g, x: g.convert(_sine_and_cosine(g, x)[0], x.dtype),
    "tan": lambda g, x: g.convert(g.div(*_sine_and_cosine(g, x)), x.dtype),
}
FUNCTIONS: dict[str, Callable[[Graph, Node], Node]] = {"exp": exp, "log": log, **PERIODIC}
