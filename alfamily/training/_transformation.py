"""The Optax transformation, and the term that it adds to the loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._methods.multiplier import MultiplierMethod
from .._methods.phr import PHR
from .._methods.smoothed_sip import SmoothedSIP
from .._problem.arrays import joined, select
from .._problem.layout import Layout, is_traced
from .._problem.options import require_positive
from .._problem.sets.interface import require_no_sets
from . import _values
from ._control import WINDOW, Control, adapt_penalty, smooth
from ._flax import skip_in_flax
from ._optimizers import check_surroundings, forgetting, learns_curvature, states_of, takes_any_rows
from ._visit import entries, rows_of, visit


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constraints:
    ineq: Layout
    eq: Layout
    method: MultiplierMethod

    @property
    def sizes(self) -> tuple[int, int]:
        return self.ineq.size, self.eq.size


class ConstrainedState(NamedTuple):
    """The state of `constrained`: a pytree of arrays. Read its multipliers with `multipliers`."""

    inner: optax.OptState
    steps: Array
    penalty: Array
    control: Control
    multiplier_optimizer: optax.OptState
    constraints: _Constraints


class TrainingMultipliers(NamedTuple):
    ineq: Any
    eq: Any


def constrained(
    optimizer: optax.GradientTransformation,
    *,
    ineq: Any = None,
    eq: Any = None,
    penalty: optax.ScalarOrSchedule = 1.0,
    adaptive: bool = True,
    multiplier_rate: optax.ScalarOrSchedule | optax.GradientTransformation = 0.02,
    proportional_gain: float = 0.0,
    method: MultiplierMethod | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimiser so that it keeps multipliers for `ineq <= 0` and `eq = 0`.

    Add `al.training.penalty` to the loss, and pass the constraints' values to `update` as `ineq=`
    and `eq=`, with `ineq_index=` or `eq_index=` as for `penalty`. A value that is not finite
    leaves its multiplier as it was.

    Args:
        optimizer: Updates the parameters. A wrapper such as `optax.MultiSteps` belongs in here.
        ineq: Example values, any pytree of arrays, that give the inequalities' shapes.
        eq: Likewise for the equalities.
        penalty: The penalty ρ, or a schedule for it.
        adaptive: Whether a constraint's penalty rises, up to 100 times, while its error persists.
        multiplier_rate: A step moves a multiplier by this times ρ times the constraint's value.
            It may be a schedule, or an Optax optimiser that ascends on the values instead.
            With a rate, a row that was left out of some steps makes up for them, up to a rate of 1.
        proportional_gain: Adds this times the change in a running mean of the values, which damps
            oscillation: the P of a PI controller.
        method: Gives the penalty terms. The default is `PHR()`.
    """
    method = PHR() if method is None else method
    if not isinstance(method, MultiplierMethod) or isinstance(method, SmoothedSIP):
        raise TypeError(
            f"method must have a term for each constraint, as al.PHR() has, but is {method!r:.100}."
        )
    if ineq is None and eq is None:
        raise ValueError("Give example values of the constraints, as in ineq=jnp.zeros(3).")
    for name, value in (("penalty", penalty), ("multiplier_rate", multiplier_rate)):
        if not callable(value) and not hasattr(value, "update"):
            require_positive(name, value)
    if is_traced(proportional_gain) or proportional_gain != 0:
        require_positive("proportional_gain", proportional_gain)

    skip_in_flax(_Constraints)
    examples = _values.as_arrays((ineq, eq))
    require_no_sets("A constraint in training", examples)
    constraints = _Constraints(Layout.of(examples[0]), Layout.of(examples[1]), method)
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(examples))
    n_ineq, count = constraints.ineq.size, sum(constraints.sizes)
    primal = optax.with_extra_args_support(optimizer)
    has_own_optimizer = hasattr(multiplier_rate, "init")  # as `optax.MultiSteps` has too
    rate: Any = multiplier_rate
    dual = rate if has_own_optimizer else optax.sgd(rate)
    needs_every_row = has_own_optimizer and not takes_any_rows(dual, dtype)

    def at(schedule: optax.ScalarOrSchedule, steps: Array) -> Array:
        return jnp.asarray(schedule(steps) if callable(schedule) else schedule, dtype)

    def init(params: optax.Params) -> ConstrainedState:
        zeros, steps = jnp.zeros(count, dtype), jnp.zeros((), jnp.int32)
        control = jax.tree.map(jnp.copy, Control.at_rest(zeros))  # separate buffers can be donated
        return ConstrainedState(
            primal.init(params), steps, at(penalty, steps), control, dual.init(zeros), constraints
        )

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        ineq: Any = None,
        eq: Any = None,
        ineq_index: Any = None,
        eq_index: Any = None,
        **extra: Any,
    ) -> tuple[optax.Updates, ConstrainedState]:
        kinds = (("ineq", ineq, ineq_index, constraints.ineq), ("eq", eq, eq_index, constraints.eq))
        g, h = (_values.read(*kind, dtype) for kind in kinds)
        own = visit(g, h, *constraints.sizes, state)
        if needs_every_row:
            own = own.to_every_row()
        values, is_ineq = own.values, (jnp.arange(count) if own.rows is None else own.rows) < n_ineq
        old, dual_state = own.take((state.control, state.multiplier_optimizer))
        steps = jnp.asarray(optax.safe_increment(state.steps))

        rho = state.penalty * old.growth
        ascent = values
        if not has_own_optimizer:
            ascent *= rho * old.catching_up(steps, at(rate, state.steps))
        change, dual_state = dual.update(-ascent, dual_state, old.multipliers)
        smoothed = smooth(old, values)
        change += proportional_gain * (smoothed - old.smoothed)
        period = WINDOW if learns_curvature(state.inner) else 1
        moved = old.multipliers + jnp.where(steps % period == 0, period * change, 0).astype(dtype)
        new = old._replace(
            multipliers=jnp.where(is_ineq, jnp.maximum(moved, 0), moved), smoothed=smoothed
        )
        if adaptive:
            new = adapt_penalty(new, jnp.where(is_ineq & (new.multipliers == 0), 0, values))

        updates, inner = primal.update(updates, state.inner, params, **extra)
        control = select(own.is_seen & jnp.isfinite(moved), new.visited_at(steps), old)
        new_penalty = at(penalty, steps - steps % period)
        has_changed = (control.multipliers != old.multipliers) | (
            new_penalty * control.growth != rho
        )
        inner = forgetting(jnp.any(has_changed), inner)
        control, dual_state = own.put(
            (state.control, state.multiplier_optimizer), (control, dual_state)
        )
        return updates, ConstrainedState(
            inner, steps, new_penalty, control, dual_state, constraints
        )

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def penalty(
    state: optax.OptState,
    *,
    ineq: Any = None,
    eq: Any = None,
    ineq_index: Any = None,
    eq_index: Any = None,
    ineq_proxy: Any = None,
    eq_proxy: Any = None,
) -> Array:
    """The augmented Lagrangian's terms, to add to the loss.

    Args:
        state: The optimiser's state. It may be that of a chain with one `constrained` in it.
        ineq: The inequalities' values on this batch.
        eq: The equalities' values.
        ineq_index: For a constraint on each example: the places, along the leading axis of the
            example values, that this batch's values belong to. A pytree gives each leaf its own.
        eq_index: Likewise.
        ineq_proxy: Differentiable stand-ins, shaped like `ineq`, for values such as a rate. The
            values decide how hard each constraint pushes, and the stand-ins in which direction.
        eq_proxy: Likewise.
    """
    own = _own_state(state)
    check_surroundings(state, own, by_index=ineq_index is not None or eq_index is not None)
    constraints, control = own.constraints, own.control
    dtype, method = control.multipliers.dtype, constraints.method

    def read(name: str, given: Any, proxy: Any, index: Any, layout: Layout) -> _values.Values:
        values, rows = _values.read(name, given, index, layout, dtype)
        if proxy is not None:
            stand_in, _ = _values.read(f"{name}_proxy", proxy, index, layout, dtype)
            values = jax.lax.stop_gradient(values) + (stand_in - jax.lax.stop_gradient(stand_in))
        return _values.Values(values, rows)

    g = read("ineq", ineq, ineq_proxy, ineq_index, constraints.ineq)
    h = read("eq", eq, eq_proxy, eq_index, constraints.eq)
    values, rows = joined(g.values, h.values), rows_of(g, h, *constraints.sizes)
    usable = jnp.isfinite(values) & (rows is None or rows < control.multipliers.size)
    y, rho = entries(control.multipliers, rows), own.penalty * entries(control.growth, rows)
    total, values = jnp.zeros((), dtype), jnp.where(usable, values, 0)
    for term, part in (
        (method.inequality_term, slice(g.values.size)),
        (method.equality_term, slice(g.values.size, None)),
    ):
        total += jnp.sum(jnp.where(usable[part], term(values[part], y[part], rho[part]), 0))
    return total


def multipliers(state: optax.OptState) -> TrainingMultipliers:
    """The multipliers, as `.ineq` and `.eq`, each shaped like its example values."""
    own = _own_state(state)
    constraints, flat = own.constraints, own.control.multipliers
    ineq, eq = constraints.ineq, constraints.eq
    none = jnp.zeros(0, flat.dtype)  # JAX 0.10 cannot take an empty slice of an array on a mesh
    return TrainingMultipliers(
        ineq.unflatten(flat[: ineq.size] if ineq.size else none),
        eq.unflatten(flat[ineq.size :] if eq.size else none),
    )


def _own_state(state: optax.OptState) -> ConstrainedState:
    found = states_of(ConstrainedState, state)
    if len(found) != 1:
        raise ValueError(
            f"The state must come from an optimiser with one al.training.constrained, "
            f"but has {len(found)}."
        )
    return found[0]
