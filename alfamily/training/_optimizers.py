"""The Optax optimisers and wrappers that need care, known by their states."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)
_DROP_THE_VALUES = {
    optax.LookaheadState: "optax.lookahead",
    optax.contrib.SAMState: "optax.contrib.sam",
    optax.contrib.SplitRealAndImaginaryState: "optax.contrib.split_real_and_imaginary",
}


def states_of(kind: Any, state: optax.OptState) -> list:
    leaves = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def check_surroundings(state: optax.OptState, own: Any, by_index: bool) -> None:
    """`own` is the state of `constrained`, somewhere in `state`."""

    def is_inside(kind: type) -> bool:
        return any(states_of(type(own), each) for each in states_of(kind, state))

    for kind, name in _DROP_THE_VALUES.items():
        if is_inside(kind):
            _refuse(f"{name} does not pass on the constraints' values", f"{name}(optimizer, ...)")
    if by_index and is_inside(optax.MultiStepsState):
        _refuse(
            "optax.MultiSteps keeps only the last update of each round, so the other minibatches' "
            "multipliers would never move",
            "optax.MultiSteps(optimizer, k)",
        )
    if learns_curvature(state) and not learns_curvature(own):
        _refuse("L-BFGS must be told when the multipliers change", "optax.lbfgs()")


def _refuse(cause: str, inner: str) -> None:
    raise ValueError(f"{cause}. Put it inside: al.training.constrained({inner}, ...).")


def learns_curvature(state: optax.OptState) -> bool:
    """Such an optimiser would take a change in the objective for curvature, and grind to a halt."""
    return bool(states_of(optax.ScaleByLBFGSState, state))


def takes_any_rows(optimizer: optax.GradientTransformation, dtype: Any) -> bool:
    """Whether it can step on some multipliers alone, which one with a rate for each cannot."""

    def step(one: Array) -> tuple:
        return optimizer.update(one, optimizer.init(one), one)

    try:
        change, state = jax.eval_shape(step, jax.ShapeDtypeStruct((1,), dtype))
    except (TypeError, ValueError):
        return False
    return all(a.shape in ((), (1,)) for a in jax.tree.leaves((change, state)))


def forgetting(has_changed: Array, state: optax.OptState) -> optax.OptState:
    """The state, without what it knew of the objective before the multipliers changed."""

    def forget(node: Any) -> Any:
        if isinstance(node, optax.ScaleByLBFGSState):
            return jax.tree.map(lambda a: jnp.where(has_changed, jnp.zeros_like(a), a), node)
        if isinstance(node, _LINE_SEARCHES):  # so `optax.value_and_grad_from_state` evaluates anew
            value = jnp.where(has_changed, jnp.inf, node.value)
            rate = jnp.asarray(node.learning_rate)
            # Backtracking shrinks its rate to nothing at a minimum, and would never move again.
            rate = jnp.where(has_changed & (rate < jnp.finfo(rate.dtype).eps), 1, rate)
            return node._replace(value=value, learning_rate=rate)
        return node

    kinds = (optax.ScaleByLBFGSState, *_LINE_SEARCHES)
    return jax.tree.map(forget, state, is_leaf=lambda node: isinstance(node, kinds))
