"""Send a solve, or a batch of them, to the back end that `compile=` and the circumstances allow."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np

from .._compiler import devices
from .._compiler.target import Target, is_on_a_mesh
from .._compiler.to_numpy.loops import Meter
from .._problem.layout import is_outermost
from .._problem.tracing.functions import TracedFunctions
from . import chunks, host, native, sizes, unsliced
from .algorithm import Algorithm, Inputs
from .batches import Batch, Results, ResultsOnDevice
from .budget import LEAST_LIMIT, LEAST_LIMIT_OF_A_SEARCH, Budget
from .clock import SECONDS_PER_SLICE, Clock, Pace
from .kernel import Kernel, run_traced
from .mesh import device_of, on_the_callers_mesh, with_automatic_axes
from .packing import Packed
from .placement import is_spread, placement
from .slices import Slice

CHOICES = ("auto", "functions", "all", "xla")
_TRANSFORMED = ("under jit, vmap or grad", "call it outside them")


def run(
    algorithm: Algorithm,
    inputs: Inputs,
    compile: str,
    clock: Clock,
    state: Packed | None = None,
    asked: Slice = Slice(),  # noqa: B008
) -> tuple[Any, Any]:
    """The solution, if `asked.gives_solution`; and otherwise the state. `None` is the start."""
    if not is_outermost():
        _require_compiled(*_TRANSFORMED, compile, clock)
        is_native = why_not_native(algorithm, inputs, compile) is None
        solve = partial(run_traced, algorithm.on(target_of(compile)), is_native, asked)
        return on_the_callers_mesh(solve, algorithm, copied(inputs), state)
    here = partial(_run_here, algorithm, compile, clock, asked)
    return placement(algorithm, inputs.data, compile, clock, solves=1).run(here, inputs, state)


def _run_here(
    algorithm: Algorithm, compile: str, clock: Clock, asked: Slice, inputs: Inputs, state: Any
) -> tuple[Any, Any]:
    compile, budget = _settled(algorithm, inputs, compile, clock, is_batch=False)
    if compile == "functions":
        return host.run(algorithm, inputs, state, asked, clock, Meter())
    if budget is not None and not budget.pays_to_compile(solves=1):
        found, state = host.run(
            algorithm, inputs, state, asked, clock, budget.meter, budget.is_spent
        )
        budget.settle(solves=1)
        if found is not None:
            return found, None
        asked = asked._replace(resumes=True)
    return kernel_for(algorithm, inputs, compile).run(inputs, state, asked, clock)


def kernel_for(algorithm: Algorithm, inputs: Inputs, compile: str) -> Kernel:
    reason, target = why_not_native(algorithm, inputs, compile), target_of(compile)
    own = algorithm.on(target)
    make, is_xla = partial(Kernel, own, inputs, target, reason), reason is not None
    return own.kept((Kernel, target, reason), make, weight=is_xla)  # native code counts itself


def target_of(compile: str, mesh: Any = None) -> Target:
    """`compile="xla"` gives a CPU what any other device gets from XLA."""
    return Target("other" if compile == "xla" else devices.platform_of(device_of(mesh)))


def is_for_xla(functions: TracedFunctions, compile: str) -> bool:
    """Whether the linear algebra should suit XLA's. Native code chooses its own."""
    platform = target_of(compile).platform
    has_no_kernel = platform == "cuda" and functions.without_native_rule is not None
    return compile != "functions" and (platform == "other" or has_no_kernel)


def solve_batch(
    algorithm: Algorithm, batch: Batch, compile: str, clock: Clock, mesh: Any, progress: bool
) -> Any:
    is_native = why_not_native(algorithm, batch, compile, mesh) is None
    automatic: Any = None if mesh is None else with_automatic_axes(mesh)
    if mesh is not None:
        _require_compiled("on a mesh", "leave out mesh", compile, clock)

    def compiled() -> Algorithm:
        return algorithm.on(target_of(compile, mesh))

    def here(batch: Batch) -> Any:
        is_cpu, steps = devices.default_platform() == "cpu", algorithm.steps_on_host
        batch, results = _collecting(batch, is_cpu or steps(compile, clock.limit), progress)
        if (solved := _solve_on_host(algorithm, batch, compile, clock, results)) < batch.size:
            chunks.solve(compiled(), batch, solved, is_native, results, clock)
        return results.on_device()

    if not is_outermost():
        _require_compiled(*_TRANSFORMED, compile, clock)
        solve = partial(unsliced.solve_traced, compiled(), is_native, automatic)
        return on_the_callers_mesh(solve, algorithm, copied(batch))
    if mesh is None:
        placed = placement(algorithm, jax.tree.leaves(batch), compile, clock, batch.size)
        return placed.run(here, batch)
    is_cpu = devices.platform_of(device_of(mesh)) == "cpu"
    batch, results = _collecting(batch, is_cpu, progress)
    unsliced.solve_on_mesh(compiled(), is_native, automatic, batch, results)
    found = results.on_device()
    return found if is_cpu else jax.device_put(found, jax.NamedSharding(mesh, jax.P()))


def _collecting(batch: Batch, on_host: bool, progress: bool) -> tuple[Batch, Results]:
    """The batch with its rows in the one place where chunks are cut, and room for its results."""
    own = jax.tree.map(lambda a: np.asarray(a) if on_host or is_spread([a]) else a, batch.own)
    if on_host:
        return batch._replace(own=own), Results(batch.size, progress)
    return batch._replace(own=jax.device_put(own)), ResultsOnDevice(batch.size, progress)


def _solve_on_host(
    algorithm: Algorithm, batch: Batch, compile: str, clock: Clock, results: Results
) -> int:
    """How many of the first solves it took, which is all or none unless `compile` is `"auto"`."""
    compile, budget = _settled(algorithm, batch.shared, compile, clock, is_batch=True)
    start, most = 0, sizes.host_width(algorithm)
    pace = Pace(most if clock.limit is None else sizes.evaluation_width(algorithm), most)
    while start < batch.size and compile in ("auto", "functions"):
        if budget is not None and budget.pays_to_compile(batch.size - start):
            break
        end, began = min(start + pace.within(SECONDS_PER_SLICE), batch.size), time.perf_counter()
        in_time = None if start > 0 and clock.is_up() else clock
        chunk, meter = batch.part(slice(start, end)), budget.meter if budget else Meter()
        results.store(start, end, host.solve_batch(algorithm, chunk, in_time, meter))
        pace.observe(end - start, time.perf_counter() - began)
        if budget is not None:
            budget.settle(end - start)
        start = end
    return start


def for_a_search(
    algorithm: Algorithm, inputs: Inputs, compile: str, clock: Clock, solves: float, at_a_time: int
) -> str:
    """What `compile` comes to for all its batches, whatever earlier calls have done."""
    with jax.default_device(devices.find("cpu")):  # whose host takes what is not worth compiling
        compile, budget = _settled(algorithm, inputs, compile, clock, True, LEAST_LIMIT_OF_A_SEARCH)
    if budget is None:
        return compile
    return "all" if budget.pays_for(solves, at_a_time) else "functions"


def _settled(
    algorithm: Algorithm,
    inputs: Inputs,
    compile: str,
    clock: Clock,
    is_batch: bool,
    least_limit: float = LEAST_LIMIT,
) -> tuple[str, Budget | None]:
    """What `compile` comes to, given the devices and the time limit. If `"auto"`, a budget too."""
    if compile != "functions" and algorithm.needs_host(clock.limit):
        if compile == "auto":
            return "functions", None
        raise ValueError(
            "max_seconds cannot be kept by a compiled kernel whose steps run an inner "
            'solver or Krylov iterations. Give compile="functions", or use max_steps.'
        )
    if compile != "auto":
        return compile, None
    if devices.default_platform() != "cpu" or is_spread(inputs.data):
        return "all", None
    budget = Budget(algorithm, is_batch)
    return ("auto", budget) if budget.fits_in(clock.limit, least_limit) else ("functions", None)


def why_not_native(
    algorithm: Algorithm, given: Inputs | Batch, compile: str, mesh: Any = None
) -> str | None:
    """What rules native code out, as far as that is known before it is made."""
    if compile == "xla":
        return 'compile="xla" asks for it'
    data = given.data if isinstance(given, Inputs) else given.shared.data
    if mesh is None and (is_spread(data) if is_outermost() else is_on_a_mesh(given)):
        return "native code is not spread over a mesh"
    return native.obstacle(algorithm)


def copied(inputs: Any) -> Any:
    """JAX may read a NumPy array after the call has returned, when the caller has reused it."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, inputs)


def _require_compiled(where: str, cure: str, compile: str, clock: Clock) -> None:
    if compile == "functions":
        raise ValueError(
            f'compile="functions" steps on the host, which it cannot do {where}. '
            f'Give compile="auto", or {cure}.'
        )
    if clock.limit is not None:
        raise ValueError(f"max_seconds cannot be kept {where}. Use max_steps, or {cure}.")
