"""The user's functions, traced into programs on a flat x. Nothing else ever calls them."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from ..._compiler.cache import Cache
from ..._compiler.jaxpr.marks import FOREIGN, HOST_CALL, holds_mark, marked
from ..._compiler.jaxpr.origin import has_users_rule, holds_users_floats
from ..._compiler.jaxpr.varying import Axes, axes_of
from ..._compiler.jaxpr.walk import every_equation, largest_array, operation_count
from ..._compiler.jaxpr.widening import widened
from ..._compiler.native.translation import without_rule
from ..._compiler.store.encoding import NotStorable
from ..._compiler.store.fingerprint import fingerprint
from ..._compiler.to_numpy.executables import Jitted
from ..layout import Layout, flatten
from ..least_squares import LeastSquares, Misfit
from ..semi_infinite import SemiInfinite, in_box
from ..sets.lifting import Lifting
from ..values import Values
from . import calls, gauss_newton
from .partition import Skeleton, split
from .parts import Part, Parts
from .program import Program


class Statement(NamedTuple):
    """The problem as the user gave it, apart from the start and the bounds."""

    f: Callable | LeastSquares
    ineq: Callable | None
    eq: Callable | None
    semi_infinite: tuple[SemiInfinite, ...]
    args: tuple
    constants: list
    """The leaves of x0 that are not variables."""


class TracedFunctions:
    """A statement's functions, in the user's units.

    Their data is its arrays, then `constants`. They keep no reference to the statement, so whatever
    it closes over can be freed.
    """

    rounds_kinks = False
    """If so, the data ends with the width of each kink."""
    is_linearised = False
    """If so, the second derivatives of `values` are those of `gauss_newton`."""
    is_widened = False
    """If so, they were traced in float32, and run in float64."""

    def __init__(
        self,
        skeleton: Skeleton,
        arrays: Sequence,
        layout: Layout,
        dtype: Any,
        constants: list,
        axes: Axes = frozenset(),
    ) -> None:
        """Under `shard_map`, `axes` are those along which each device has an x of its own."""
        self.x_layout, self.dtype, self.axes = layout, dtype, axes
        self.array_count = len(arrays)
        x = jax.ShapeDtypeStruct((layout.size,), dtype)
        statement: Statement = skeleton.fill(arrays)
        for name in ("f", "ineq", "eq"):
            if name == "f" or getattr(statement, name) is not None:
                calls.require_function(name, getattr(statement, name))

        self.loss = statement.f.loss if isinstance(statement.f, LeastSquares) else None
        self._finite = Program(partial(self._call_finite, skeleton), (x,), arrays, constants, axes)
        self.ineq_layout, self.eq_layout = map(Layout.of, self._finite.output[1:3])
        self.ineq_shapes = self._finite.output.ineq
        self.lifting = Lifting(self.ineq_shapes)
        self.size, self.n_ineq = layout.size + self.lifting.size, self.lifting.n_ineq
        self.n_eq = self.eq_layout.size + self.lifting.size
        """These three count the variables and the rows that a method sees."""

        self.grids = tuple((c.lower.size, c.resolution) for c in statement.semi_infinite)
        """For each semi-infinite constraint, the dimensions of t and the points on an axis."""
        self._profiles = [
            Program(
                partial(self._call_profile, skeleton, which),
                (x, jax.ShapeDtypeStruct((dimensions,), dtype)),
                arrays,
                constants,
                axes,
            )
            for which, (dimensions, _) in enumerate(self.grids)
        ]
        self.profile_shapes = [program.output.shape for program in self._profiles]
        self._corner_ends = [  # where, in the data, each box's two corners end
            len(split((*statement[:3], statement.semi_infinite[: which + 1]))[0])
            for which in range(len(self.grids))
        ]
        self.data_axes = axes_of((arrays, constants))
        self._programs = (self._finite, *self._profiles)
        self._evaluations: dict[Hashable, Callable] = {}
        self.executables: dict[Hashable, Jitted] = {}
        """What XLA has compiled of these functions for the host."""
        self.algebras: Cache[Any] = Cache(capacity=8)
        """The linear algebra that has been chosen for them."""

    def key(self) -> Hashable:
        """Equal for functions that compute the same from their data."""
        return self._computation(), self.aux_skeleton

    def _computation(self) -> Hashable:
        programs = tuple(program.key() for program in self._programs)
        return programs, self.x_layout, self.grids, self.loss, *self._corner_ends

    def as_key(self) -> tuple:
        """For the store, which takes no floating-point data of the user's, and no Python code."""
        return self._fingerprint, self.rounds_kinks, self.is_linearised, self.is_widened

    @cached_property
    def _fingerprint(self) -> bytes:
        if self.has_users_rule or any(holds_users_floats(each.jaxpr) for each in self._programs):
            raise NotStorable("the functions hold a derivative rule, or data")
        return fingerprint((self._computation(), self.axes, self.data_axes))

    def reads(self, place: int) -> bool:
        return any(program.reads(place) for program in self._programs)

    def axes_of_values(self) -> Axes:
        """Those over which f or a constraint varies."""
        count = len(jax.tree.leaves(self._finite.output[:3]))
        profiles = [program.jaxpr.outvars for program in self._profiles]
        return axes_of([self._finite.jaxpr.outvars[:count], profiles])

    @cached_property
    def parts(self) -> Parts:
        return Parts(self._finite, self._profiles)

    @property
    def has_forward(self) -> bool:
        """Whether forward mode works on `values`. Reverse mode always does."""
        return all(part.has_forward for part in self.parts.all)

    @property
    def has_second(self) -> bool:
        return all(part.has_second for part in self.parts.all)

    @cached_property
    def rounded(self) -> "TracedFunctions":
        """The same functions with their kinks rounded off, and compilations of their own."""
        return self._variant(rounds_kinks=True)

    @cached_property
    def linearised(self) -> "TracedFunctions":
        """Likewise, with the Gauss-Newton matrix for their Hessian."""
        return self._variant(is_linearised=True)

    @cached_property
    def widened(self) -> "TracedFunctions":
        """Likewise, in float64. Their data stays as it is."""
        return self._variant(is_widened=True, dtype=np.dtype(np.float64))

    @property
    def can_be_widened(self) -> bool:
        """Code of the user's that runs after the trace expects float32."""
        if self.dtype != np.float32:
            return False
        return self.can_be_batched and not (self._calls_numpy or self.has_users_rule)

    @cached_property
    def _calls_numpy(self) -> bool:
        return holds_mark(HOST_CALL, self._finite.jaxpr)

    def _variant(self, **changes: Any) -> "TracedFunctions":
        other = copy.copy(self)
        for name in ("linearised", "widened"):
            vars(other).pop(name, None)
        vars(other).update(changes, _evaluations={}, executables={}, algebras=Cache(capacity=8))
        return other

    @cached_property
    def largest_array(self) -> int:
        return max(largest_array(program.jaxpr) for program in self._programs)

    @cached_property
    def operation_count(self) -> int:
        return sum(operation_count(program.jaxpr) for program in self._programs)

    @cached_property
    def work(self) -> int:
        return 1 + sum(program.work() for program in self._programs)

    @cached_property
    def work_in_products(self) -> int:
        return sum(program.work("dot_general") for program in self._programs)

    @cached_property
    def can_be_batched(self) -> bool:
        """Under `vmap` a print would show idle lanes, and some callbacks have no batched form.

        Every branch of a `cond` would run too, and a loop in one that is not taken may never end.
        """
        return not any(
            equation.effects
            or equation.params.get("vmap_method", "none needed") is None
            or _guards_a_loop(equation)
            for program in self._programs
            for equation in every_equation(program.jaxpr)
        )

    @cached_property
    def has_users_rule(self) -> bool:
        return any(has_users_rule(program.jaxpr) for program in self._programs)

    @cached_property
    def without_native_rule(self) -> str | None:
        names = (without_rule(part.program.cut_to(part.results)) for part in self.parts.all)
        return next(filter(None, names), None)

    def evaluation(self, function: Callable, *static: Hashable) -> Callable:
        """`function(*static, ...)`, which calls these functions, traced once and marked."""
        if (key := (function, *static)) not in self._evaluations:
            # NumPy functions, which `scipy_method` wraps, leave XLA nothing to compile.
            call = partial(function, *static)
            self._evaluations[key] = jax.jit(call) if self._calls_numpy else marked(FOREIGN, call)
        return self._evaluations[key]

    def values(self, x: Array, data: Any, nodes: tuple[Array, ...]) -> tuple[Array, Array]:
        """f, and the rows: g, each semi-infinite constraint at its nodes, then h."""
        return self.evaluation(self._stacked_values)(x, data, nodes)

    def profile(self, which: int, x: Array, data: Any, t: Array) -> Array:
        """The components of one semi-infinite constraint, at a point t of the unit cube."""
        return self._in_dtype(lambda *own: self.parts.profiles[which](own, data))(x, t)[0].ravel()

    def has_range(self, which: int) -> bool:
        """Whether one may be run on intervals, which can reach beyond what its own code expects."""
        equations = list(every_equation(self._profiles[which].jaxpr))
        names = {equation.primitive.name for equation in equations}
        return not (any(e.effects for e in equations) or names & {"while", "pure_callback"})

    def t_of(self, which: int, data: Any, unit: Array) -> Array:
        """A semi-infinite constraint's t, for points of the unit cube."""
        end = self._corner_ends[which]
        return in_box(data[end - 2], data[end - 1], unit)

    def aux(self, x: Array, data: Any) -> list[Array] | None:
        """The arrays in what f returns as `aux`."""
        part = self.parts.aux
        return self.evaluation(self._at_an_answer, part)(x, data) if part.results else None

    def ineq(self, x: Array, data: Any) -> Any:
        """What the user's function returns, with its sets."""
        leaves = self.evaluation(self._at_an_answer, self.parts.ineq)(x, data)
        return self.ineq_layout.structure.unflatten(leaves)

    def misfit(self, x: Array, data: Any) -> Misfit:
        return self.evaluation(self._terms)(x, (data, ()))[0]

    def observe_kinks(self, x: Array, data: Any) -> Array:
        return self._in_dtype(lambda x, widths: self.parts.observe_kinks(x, [*data[:-1], widths]))(
            x, data[-1]
        )

    def _in_dtype(self, function: Callable) -> Callable:
        return widened(function) if self.is_widened else function

    def _at_an_answer(self, part: Part, x: Array, data: Any) -> list[Array]:
        return self._in_dtype(lambda x: part.at_an_answer(x, data))(x)

    def _stacked_values(self, x: Array, data: Any, nodes: tuple[Array, ...]) -> tuple[Array, Array]:
        if self.loss is not None and self.is_linearised:
            has_rows = bool(self.n_ineq or self.n_eq or nodes)
            is_curved = has_rows and self.has_forward and self.has_second
            fit = gauss_newton.Fit(self._terms, self.loss, self.has_forward, is_curved)
            return gauss_newton.values(fit, x, (data, nodes))
        objective, rows = self._terms(x, (data, nodes))
        return objective if self.loss is None else objective.cost(self.loss), rows

    def _terms(self, x: Array, rest: tuple) -> tuple[Any, Array]:
        """f or a fit's `Misfit`, and the rows."""
        (data, nodes), structure = rest, jax.tree.structure(self._finite.output[:3])
        leaves = self._in_dtype(lambda x, widths: self.parts.values(x, data, widths))(
            x, data[-1] if self.rounds_kinks else None
        )
        objective, ineq, eq = structure.unflatten(jnp.asarray(a, self.dtype) for a in leaves)
        at_nodes = [self._at_nodes(which, x, data, own) for which, own in enumerate(nodes)]
        ineq, of_sets = self.lifting.rows(ineq, x)
        ineq = flatten([*ineq, *at_nodes], self.dtype)
        # An inequality with an infinite limit, such as x - inf, always holds.
        ineq = jnp.where(ineq == -jnp.inf, -1, ineq)
        return objective, flatten([ineq, *jax.tree.leaves(eq), *of_sets], self.dtype)

    def _at_nodes(self, which: int, x: Array, data: Any, nodes: Array) -> Array:
        def own_component(component: Array, t: Array) -> Array:
            return self.profile(which, x, data, t)[component]

        return jax.vmap(jax.vmap(own_component, (None, 0)))(jnp.arange(len(nodes)), nodes)

    def _call_finite(self, skeleton: Skeleton, x: Array, arrays: Sequence) -> Values:
        statement: Statement = skeleton.fill(arrays)
        arguments = (self.x_layout.unflatten(x, statement.constants), *statement.args)
        found = calls.values(statement.f, statement.ineq, statement.eq, arguments, self.dtype)
        as_arrays = jax.tree.map(
            lambda a: jnp.asarray(a) if isinstance(a, Number) else a, found.aux
        )
        aux, self.aux_skeleton = split(as_arrays)
        return found._replace(aux=aux)

    def _call_profile(
        self, skeleton: Skeleton, which: int, x: Array, t: Array, arrays: Sequence
    ) -> Array:
        statement: Statement = skeleton.fill(arrays)
        constraint = statement.semi_infinite[which]
        arguments = (
            self.x_layout.unflatten(x, statement.constants),
            constraint.at(t),
            *statement.args,
        )
        values = calls.constraints("semi_infinite", constraint.g, arguments, self.dtype)
        leaves = jax.tree.leaves(values)
        return leaves[0] if len(leaves) == 1 else flatten(leaves, self.dtype)


def _guards_a_loop(equation: JaxprEqn) -> bool:
    branches = equation.params["branches"] if equation.primitive.name == "cond" else ()
    return any(e.primitive.name == "while" for own in branches for e in every_equation(own.jaxpr))
