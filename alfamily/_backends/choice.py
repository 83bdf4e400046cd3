"""Choose a driver, and hand over from the host to a kernel once that pays.

Compiling is paid for once the work done on the host, with the work in sight, would have paid for
it. So a program never takes much more than twice as long as with the best choice in hindsight.
The seconds here are estimates from counts, so that a program always gives the same answers.
"""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._compiler.to_numpy.loops import Meter
from .._problem.layout import is_traced
from .._solve.phases import Solve
from . import chunks, host, kernel, native, sizes
from . import effort as compiler
from .algorithm import Inputs, Solver
from .batches import Batch, Results
from .clock import SECONDS_PER_SLICE, Clock, Pace
from .mesh import on_the_callers_mesh, with_automatic_axes

CHOICES = ("auto", "functions", "all")
# The host's time: for a NumPy call, for an entry of its arrays, and in a typical solve for each
# of `sizes.numbers_in_a_lane`. An inner solver multiplies the last.
PER_OPERATION, PER_ENTRY, PER_NUMBER, INNER_SOLVER = 2e-6, 1e-9, 9e-7, 5
LARGE_SOLVE = 0.1  # the calls of a typical solve on another path than the dense one
# The time to compile a kernel: its own part, and that for each operation of the user's.
ONE_SOLVE, LANES = (4.0, 0.01), (18.0, 0.02)
NATIVE = (2.0, 1e-4)  # likewise, but for each operation of the whole solve
ROUNDING_KINKS = 2  # the factor on that time
LEAST_LIMIT = 5  # a time limit leaves room to compile if it is this many times as long


def solve_one(solver: Solver, inputs: Inputs, compile: str, clock: Clock) -> Any:
    if _is_transformed(inputs, compile, clock):
        return on_the_callers_mesh(partial(kernel.solve_traced, solver), solver, _copied(inputs))
    budget = _Budget(solver, inputs, compile, clock, is_batch=False)
    if budget.prefers_kernel(solves=1):
        return kernel.solve(solver, inputs, clock)
    found = host.solve(solver, inputs, clock, budget.meter, budget.is_spent)
    budget.settle(solves=1)
    return kernel.solve(solver, inputs, clock, found) if isinstance(found, Solve) else found


def solve_batch(
    solver: Solver, batch: Batch, compile: str, clock: Clock, mesh: Any, progress: bool
) -> Any:
    if mesh is not None:
        mesh = with_automatic_axes(mesh)
        _require_kernel_alone("on a mesh", "leave out mesh", compile, clock)
    if _is_transformed(batch, compile, clock):
        solve = partial(chunks.solve_traced, solver, mesh=mesh)
        return on_the_callers_mesh(solve, solver, _copied(batch))
    batch = batch._replace(own=jax.tree.map(np.asarray, batch.own))
    results = Results(batch.size, progress)
    if isinstance(mesh, Mesh):
        chunks.solve_on_mesh(solver, batch, mesh, results)
        return results.on_device()

    budget, start = _Budget(solver, batch.shared, compile, clock, is_batch=True), 0
    most = sizes.host_width(solver)
    pace = Pace(most if clock.limit is None else sizes.evaluation_width(solver), most)
    while start < batch.size and not budget.prefers_kernel(batch.size - start):
        end, began = min(start + pace.within(SECONDS_PER_SLICE), batch.size), time.perf_counter()
        in_time = None if start > 0 and clock.is_up() else clock
        chunk = batch.part(slice(start, end))
        results.store(start, end, host.solve_batch(solver, chunk, in_time, budget.meter))
        pace.observe(end - start, time.perf_counter() - began)
        budget.settle(end - start)
        start = end
    if start < batch.size:
        chunks.solve(solver, batch, start, results, clock)
    return results.on_device()


class _Budget:
    """Weighs one call's work on the host against compiling."""

    def __init__(
        self, solver: Solver, inputs: Inputs, compile: str, clock: Clock, is_batch: bool
    ) -> None:
        self.solver, self.is_batch, self.meter = solver, is_batch, Meter()
        fixed, per_operation = LANES if is_batch else ONE_SOLVE
        self.price = fixed + per_operation * solver.functions.operation_count
        if (operations := native.expected_operations(solver, is_batch)) is not None:
            self.price = NATIVE[0] + NATIVE[1] * operations
        self.price *= ROUNDING_KINKS if solver.functions.rounds_kinks else 1
        method = solver.options.method.fill(inputs.method)
        self.per_solve = PER_NUMBER * sizes.numbers_in_a_lane(solver)
        # Off the dense path a kernel saves the calls, but little of the arithmetic on long vectors.
        self.per_entry = PER_ENTRY if solver.options.algebra.name == "dense" else 0
        self.per_solve = self.per_solve if self.per_entry else min(self.per_solve, LARGE_SOLVE)
        self.per_solve *= INNER_SOLVER if method.has_inner_solver else 1

        if compile == "auto" and not compiler.is_on_one_cpu(inputs.data):
            compile = "all"
        if clock.limit is not None:
            # A kernel looks at the clock between steps, and these steps have no bound.
            has_long_steps = method.has_inner_solver or not solver.options.algebra.has_entries
            if compile == "all" and has_long_steps:
                raise ValueError(
                    "max_seconds cannot be kept by a compiled kernel whose steps run an inner "
                    'solver or Krylov iterations. Give compile="functions", or use max_steps.'
                )
            if compile == "auto" and (has_long_steps or clock.limit < LEAST_LIMIT * self.price):
                compile = "functions"
        self.compile = compile

    def prefers_kernel(self, solves: int) -> bool:
        if self.compile != "auto":
            return self.compile == "all"
        if self.solver.host_seconds[self.is_batch] + solves * self.per_solve < self.price:
            return False
        self.solver.host_seconds[self.is_batch] = self.price  # and so does every later call
        return True

    def is_spent(self) -> bool:
        """Whether this call alone has cost as much as compiling would."""
        return self.compile == "auto" and self._metered() >= self.price

    def settle(self, solves: int) -> None:
        """Count the work of these solves, and expect the same of the next."""
        self.per_solve = self._metered() / solves
        if self.compile == "auto":
            self.solver.host_seconds[self.is_batch] += self._metered()
        self.meter = Meter()

    def _metered(self) -> float:
        return PER_OPERATION * self.meter.operations + self.per_entry * self.meter.entries


def _is_transformed(inputs: Any, compile: str, clock: Clock) -> bool:
    if compiler.is_outermost() and not is_traced(inputs):
        return False
    _require_kernel_alone("under jit, vmap or grad", "call it outside them", compile, clock)
    return True


def _copied(inputs: Any) -> Any:
    """JAX may read a NumPy array after the call has returned, when the caller has reused it."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, inputs)


def _require_kernel_alone(where: str, cure: str, compile: str, clock: Clock) -> None:
    if compile == "functions":
        raise ValueError(
            f'compile="functions" steps on the host, which it cannot do {where}. '
            f'Give compile="auto", or {cure}.'
        )
    if clock.limit is not None:
        raise ValueError(f"max_seconds cannot be kept {where}. Use max_steps, or {cure}.")
