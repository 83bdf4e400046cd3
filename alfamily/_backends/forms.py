"""The forms that a solve may take in native code, chosen from its sizes and counts."""

from .._compiler import devices
from .._compiler.core.interface import Unsuited
from .._compiler.native.cpu.renderer import Cpu
from .._compiler.native.cuda.renderer import Team, Thread
from .._compiler.native.function import Form
from .._compiler.target import Target
from .._linalg.choice import DENSE_IF_COMPILED
from .._solve.semi_infinite import nodes
from . import sizes
from .algorithm import Algorithm

# The most operations to write out, for one solve and for a batch. Each takes 0.1 ms to compile.
MOST_OPERATIONS = {False: 60_000, True: 120_000}
# Loops are about as fast on arrays of this mean size. So those are written out only as far as that
# compiles as soon.
LONG_ARRAY, AS_SOON_AS_LOOPS = 16, 20_000
ROOM = 2  # the factor by which code may exceed that, since the count is only an estimate
# About how many there are for each variable or row, and for each one in the user's functions.
PER_UNKNOWN, PER_OWN_OPERATION = 800, 20

# A team waits on memory, so a GPU should hold all the solves at once, and has room for the more the
# fewer registers each takes. That gives about the shapes that were the fastest on an H100, for six
# problems of 36 to 700 variables.
GPU_REGISTERS = 2**23
REGISTERS = 64  # for each worker
LONG_PROGRAM = 256  # operations. Functions with more would spill, and get twice the registers
LEAST_WORKERS, MOST_WORKERS = 16, 128
# Eight lanes fill the 32 bytes that a GPU reads at once. But they wait for the slowest of them,
# which pays only if there are many more blocks to go on with.
TEAM_LANES, CALLS_FOR_LANES = 8, 8192
SCRATCH_SHARE = 4  # the teams take this part of the memory that a batch may have


def forms(algorithm: Algorithm, target: Target) -> tuple[Form, ...]:
    """The best first. Each later one is for a solve that turns out too large for the one before."""
    if target.platform == "other" or target.is_exported:
        raise Unsuited("native code runs only on this process's CPU, or on an NVIDIA GPU")
    if target.platform == "cuda":
        return on_a_gpu(algorithm, sizes.rounded_up(target.calls or 1))
    dtype, is_batch = algorithm.functions.dtype, target.calls is not None
    most = ROOM * MOST_OPERATIONS[is_batch]
    found = []
    if written_operations(algorithm, is_batch) is not None:
        found.append(Form(Cpu(dtype, in_lanes=is_batch), most, has_loops=False))
    if is_batch:
        found.append(Form(Cpu(dtype, in_lanes=True), most, has_loops=True))
    return (*found, Form(Cpu(dtype, in_lanes=False), most, has_loops=True))


def written_operations(algorithm: Algorithm, is_batch: bool) -> int | None:
    """About how many operations the solve is written out as, or `None` if it is to have loops."""
    functions, n = algorithm.functions, algorithm.functions.size
    count = PER_UNKNOWN * (n + nodes.row_count(functions)) + PER_OWN_OPERATION * functions.work
    count += n * min(n, DENSE_IF_COMPILED) ** 2
    has_long_arrays = functions.work > LONG_ARRAY * functions.operation_count
    most = AS_SOON_AS_LOOPS if has_long_arrays else MOST_OPERATIONS[is_batch]
    is_small = count <= most and not algorithm.options.history_length
    return count if algorithm.options.algebra.name == "dense" and is_small else None


def fits_a_thread(algorithm: Algorithm) -> bool:
    """On a GPU, a float64 takes two registers."""
    count, registers = written_operations(algorithm, False), algorithm.functions.dtype.itemsize // 4
    return count is not None and count * registers <= MOST_OPERATIONS[False]


def on_a_gpu(algorithm: Algorithm, calls: int) -> tuple[Form, ...]:
    """A team has as many workers as fill the GPU, if its arrays have two entries for each."""
    functions, device = algorithm.functions, devices.find("cuda")
    longest = max(functions.size, nodes.row_count(functions), functions.largest_array)
    registers = REGISTERS * (1 + (functions.operation_count > LONG_PROGRAM))
    workers = sizes.power_of_two(min(GPU_REGISTERS // (registers * calls), longest // 2))
    workers = min(max(workers, LEAST_WORKERS), MOST_WORKERS)
    scratch = sizes.memory_of(device) // SCRATCH_SHARE
    found = []
    if fits_a_thread(algorithm):
        found.append(Form(Thread(device), ROOM * MOST_OPERATIONS[False], has_loops=False))
    for lanes in (TEAM_LANES, 1) if calls >= CALLS_FOR_LANES else (1,):
        team = Team(device, lanes, workers, registers, scratch)
        found.append(Form(team, ROOM * MOST_OPERATIONS[True], has_loops=True))
    return tuple(found)
