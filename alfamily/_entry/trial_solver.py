"""The `Solver` behind one call of `basin_hopping`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from .._backends import dispatch, sizes
from .._backends.batches import Batch
from .._backends.clock import Clock
from .._backends.mesh import device_of
from .._backends.placement import placement
from .._compiler import devices
from .._problem.layout import is_outermost
from .._problem.problem import Point
from .._results.assembly import completed
from .._results.solution import Solution
from .._search.chains import Trials
from .._search.ends import flat_y
from .._search.rows import arrays, without_derivatives
from .._solve.restarts.restart import WARM
from .single_use import SingleUse

WIDEST_REGISTER = 64  # bytes. Fewer chains than it has numbers would leave native lanes idle


class TrialSolver(SingleUse):
    def __init__(
        self, clock: Clock, limits: Any, mesh: Any, max_solves: int | None, **problem: Any
    ) -> None:
        """A search magnifies rounding, so earlier calls must not decide on its back end."""
        super().__init__(clock, **problem)
        first, self._mesh = self._arguments.first._replace(limits=limits), mesh
        self._algorithm = self._algorithm_for(first)
        self._inputs = self._configuration.inputs(self._algorithm, first)
        self.max_steps, self.chain_count = self._inputs.max_steps, self._chain_count(max_solves)
        self.on_its_device: Callable = lambda search: search()
        """Runs the whole search where its solves run."""
        if mesh is None and is_outermost():
            algorithm, inputs, count = self._algorithm, self._inputs, self.chain_count
            work = max_solves or math.inf, count
            self._compile = dispatch.for_a_search(algorithm, inputs, self._compile, clock, *work)
            placed = placement(algorithm, inputs.data, self._compile, clock, count)
            self.on_its_device = placed.run
            self.chain_count = placed.run(partial(self._chain_count, max_solves))

    def _chain_count(self, max_solves: int | None) -> int:
        """A number of solves is shared between breadth and depth, alike on any machine.

        A time limit gets as few as keep the machine busy, since long chains find more.
        """
        least, counts = WIDEST_REGISTER // self._functions.dtype.itemsize, []
        if max_solves is not None:
            counts += [max_solves, max(least, sizes.power_of_two(math.isqrt(max_solves) // 2))]
        if self._max_seconds is not None:
            is_cpu = devices.platform_of(device_of(self._mesh)) == "cpu"
            workers = self._mesh.size if self._mesh else devices.core_count() if is_cpu else 1
            counts.append(workers * max(least, sizes.kernel_width(self._algorithm, is_cpu)))
        return min(counts)

    def cold(self, x: Any) -> Trials:
        count = self._functions.ineq_layout.size + self._functions.eq_layout.size
        y: Any = np.zeros((len(x), count), x.dtype)
        return self._trials(Point(x, y), 1)

    def warm(self, x: Any, found: Solution) -> Trials:
        """From the flat `x` of solutions, with their multipliers if those fit the constraints."""
        y, none = flat_y(found).astype(x.dtype), self.cold(x).point.y
        return self._trials(Point(x, y if y.shape == none.shape else none), WARM)

    def _trials(self, point: Point, distance: float) -> Trials:
        count, dtype = len(point.x), point.x.dtype
        steps = np.full(count, self.max_steps)
        return Trials(without_derivatives(point), np.full(count, distance, dtype), steps)

    def solve_trials(self, trials: Trials) -> Solution:
        """The solutions have no derivatives. Outside a JAX transformation they are in NumPy."""
        found = self._solved(*without_derivatives((self._inputs, trials)))
        return jax.tree.map(arrays().asarray, found)

    def with_derivatives(self, trials: Trials) -> Solution:
        """A loop cannot be differentiated in reverse, so the solves that count are made again."""
        return self._solved(self._inputs, trials)

    def completed(self, found: Solution) -> Solution:
        return completed(found, self._functions, self._arguments.first.constants)

    def _solved(self, inputs: Any, trials: Trials) -> Solution:
        xp, (x, y) = arrays(), (trials.point.x, trials.point.y)
        y = xp.where(xp.isfinite(y), y, 0)
        ineq, eq = xp.split(y, [self._functions.ineq_layout.size], axis=1)
        at_nodes = xp.zeros((len(y), inputs.guess.point.y.size - y.shape[1]), y.dtype)
        point = Point(x, xp.hstack([ineq, at_nodes, eq]))
        nothing = jax.tree.map(lambda _: None, inputs)
        guess = nothing.guess._replace(point=point, distance=trials.distance)
        batch = Batch.of(inputs, nothing._replace(guess=guess, max_steps=trials.max_steps))
        clock = self._clock if self._mesh is None else Clock()  # a mesh ends its round
        return dispatch.solve_batch(self._algorithm, batch, self._compile, clock, self._mesh, False)
