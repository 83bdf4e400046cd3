"""How many solves to take at once."""

from .._compiler.devices import Device
from .._linalg.portable_sparse import PortableSparse
from .._solve.semi_infinite import nodes
from .algorithm import Algorithm

# The numbers that all lanes together may work on, and the most lanes.
CPU_LANES = (2**17, 256)
ACCELERATOR_LANES = (2**26, 8192)  # a guess at what fills a GPU, under XLA
HOST_LANES = (2**22, 4096)  # NumPy needs many to pay for each call
EVALUATED_LANES = (2**20, 64)  # idle ones are evaluated too, so a costly function gets few
MEMORY_SHARE = 0.5  # of a device's, which leaves room for the user's own arrays
SMALL_DEVICE = 2**33  # bytes, for one that does not tell


def memory_of(device: Device | None) -> int:
    """The bytes that a batch may take there.

    They are the same at every call and in every process, as what is free would not be.
    """
    limit = device and (device.memory_stats() or {}).get("bytes_limit")
    return int(MEMORY_SHARE * (limit or SMALL_DEVICE))


def numbers_in_a_lane(algorithm: Algorithm, largest: int = 0) -> int:
    """About how many numbers an iteration works on, with its functions' largest array."""
    n, m = algorithm.functions.size, nodes.row_count(algorithm.functions)
    numbers = 40 * (n + m) + 4 * largest
    if algorithm.options.algebra.name == "dense":
        numbers += n * (4 * (n + m) + 2 * largest)
    if isinstance(algebra := algorithm.options.algebra, PortableSparse):
        numbers += 2 * algebra.levels.stored
    return numbers


def kernel_width(algorithm: Algorithm, is_cpu: bool) -> int:
    """As many lanes as fit the cache of a core or, on an accelerator, as fill it."""
    if not has_lanes(algorithm):
        return 1
    numbers = numbers_in_a_lane(algorithm, algorithm.functions.largest_array)
    return _fitting(numbers, CPU_LANES if is_cpu else ACCELERATOR_LANES)


def host_width(algorithm: Algorithm) -> int:
    """How many solves the host takes step by step together."""
    return _fitting(numbers_in_a_lane(algorithm), HOST_LANES) if has_lanes(algorithm) else 1


def evaluation_width(algorithm: Algorithm) -> int:
    """How many of those XLA evaluates in one call."""
    functions = algorithm.functions
    passes = functions.size if algorithm.options.algebra.name == "dense" else 1
    return min(_fitting(functions.work * passes, EVALUATED_LANES), host_width(algorithm))


def has_lanes(algorithm: Algorithm) -> bool:
    return not algorithm.options.algebra.keeps_a_factor and algorithm.functions.can_be_batched


def _fitting(numbers: int, lanes: tuple[int, int]) -> int:
    budget, most = lanes
    return min(most, power_of_two(budget // numbers))


def power_of_two(most: int) -> int:
    """The largest up to `most`, or 1. With only these as sizes, few kernels are compiled."""
    return 1 << max(0, most.bit_length() - 1)


def rounded_up(count: int) -> int:
    """To a power of two."""
    return power_of_two(2 * count - 1)
