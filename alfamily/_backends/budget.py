"""When `compile="auto"` leaves the host for a compiled back end.

Compiling is paid for once the work done on the host, with the work in sight, would have paid for
it. So a program never takes much more than twice as long as with the best choice in hindsight.
The seconds here are estimates from counts, so that a program always gives the same answers.
"""

from .._compiler.to_numpy.loops import Meter
from . import forms, native, sizes
from .algorithm import Algorithm

# The host's time: for a NumPy call, for an entry of its arrays, and in a typical solve for each
# of `sizes.numbers_in_a_lane`. An inner solver multiplies the last.
PER_OPERATION, PER_ENTRY, PER_NUMBER, INNER_SOLVER = 1.2e-6, 1.5e-9, 9e-7, 5
SMALL_BATCH = 0.05  # the calls of a batch, however few its solves
LARGE_SOLVE = 0.1  # the calls of a typical solve with other linear algebra than the dense one
# The time to compile with XLA: a fixed part, and one for each operation of the user's.
ONE_SOLVE, LANES = (4.0, 0.01), (18.0, 0.02)
WITH_LOOPS = (2.5, 0.005)  # likewise for native code
WRITTEN_OUT = (2.0, 1e-4)  # likewise, but for each operation of the whole solve
ROUNDING_KINKS = 2  # the factor on those operations
# A time limit leaves room to compile if it is so many times as long. A search gains from all the
# time that is left, where a solve may not need it.
LEAST_LIMIT, LEAST_LIMIT_OF_A_SEARCH = 5, 2


class Budget:
    """Weighs one call's work on the host against compiling."""

    def __init__(self, algorithm: Algorithm, is_batch: bool) -> None:
        self._seconds, self._is_batch, self.meter = algorithm.host_seconds, is_batch, Meter()
        count, is_native = algorithm.functions.operation_count, native.obstacle(algorithm) is None
        fixed, per_operation = WITH_LOOPS if is_native else LANES if is_batch else ONE_SOLVE
        if is_native and (written := forms.written_operations(algorithm, is_batch)) is not None:
            count, (fixed, per_operation) = written, WRITTEN_OUT
        count *= ROUNDING_KINKS if algorithm.functions.rounds_kinks else 1
        self._price = fixed + per_operation * count
        self._per_solve = PER_NUMBER * sizes.numbers_in_a_lane(algorithm)
        self._per_entry = PER_ENTRY
        if algorithm.options.algebra.name != "dense" and not is_native:
            # XLA saves the calls, but little of the arithmetic on long vectors.
            self._per_solve, self._per_entry = min(self._per_solve, LARGE_SOLVE), 0
        self._per_solve *= INNER_SOLVER if algorithm.options.has_inner_solver else 1

    def fits_in(self, limit: float | None, times: float = LEAST_LIMIT) -> bool:
        return limit is None or limit >= times * self._price

    def pays_to_compile(self, solves: int) -> bool:
        if self._seconds[self._is_batch] + solves * self._per_solve < self._price:
            return False
        self._seconds[self._is_batch] = self._price  # and so it does for every later call
        return True

    def pays_for(self, solves: float, at_a_time: int) -> bool:
        """Whether this work alone pays to compile."""
        return solves * (self._per_solve + SMALL_BATCH / at_a_time) >= self._price

    def is_spent(self) -> bool:
        """Whether this call alone has cost as much as compiling would."""
        return self._metered() >= self._price

    def settle(self, solves: int) -> None:
        """Count the work of these solves, and expect the same of the next."""
        self._per_solve = self._metered() / solves
        self._seconds[self._is_batch] += self._metered()
        self.meter = Meter()

    def _metered(self) -> float:
        return PER_OPERATION * self.meter.operations + self._per_entry * self.meter.entries
