"""How hard XLA should work on each kind of program."""

from typing import Any

from .._compiler import xla_options
from .._compiler.xla_options import LANES, QUICK, QUICKEST
from .._solve.semi_infinite import nodes
from .algorithm import Algorithm

# The entries in the largest array, up to which a solve spends little time in compiled arithmetic.
LIGHT = 200
LIGHT_SPARSE = 100_000  # likewise, where the factorisation on the host takes most of the time
LIGHT_IF_LONG = 10_000  # likewise, for a program that takes long to optimise
LONG_PROGRAM = 500  # operations, as a Python loop leaves; optimising them takes a minute


def for_one_solve(algorithm: Algorithm) -> dict[str, Any] | None:
    return xla_options.options(QUICKEST if _is_light(algorithm) else QUICK)


def for_lanes() -> dict[str, Any] | None:
    return xla_options.options(QUICK + LANES)


def around_native_code() -> dict[str, Any] | None:
    return xla_options.options(QUICK)


def _is_light(algorithm: Algorithm) -> bool:
    functions, algebra = algorithm.functions, algorithm.options.algebra
    n = functions.size
    largest = max(n, nodes.row_count(functions), functions.largest_array)
    if algebra.name == "sparse" and algebra.keeps_a_factor:
        return largest <= LIGHT_SPARSE
    return n * largest <= (LIGHT_IF_LONG if functions.operation_count > LONG_PROGRAM else LIGHT)
