"""A multiplier for each example, of which a step sees a few."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import alfamily as al

NOTHING = jnp.zeros(1)


def after(optimizer, *updates):
    state = optimizer.init(NOTHING)
    for rows in updates:
        state = jax.jit(optimizer.update)(NOTHING, state, **rows)[1]
    return al.training.multipliers(state)


def test_a_row_makes_up_for_the_steps_it_missed_up_to_a_rate_of_one():
    optimizer = al.training.constrained(optax.sgd(1.0), eq=jnp.zeros(3), multiplier_rate=0.25)
    batches = [[0, 1, 2], [0, 9, 9], [0, 1, -1], *[[0, 9, 9]] * 3, [0, 2, 2]]
    found = after(optimizer, *({"eq": jnp.ones(3), "eq_index": jnp.array(b)} for b in batches))
    assert_allclose(found.eq, [7 / 4, 1 / 4 + 2 / 4, 1 / 4 + 1])


def test_padding_in_the_inequalities_does_not_reach_the_equalities():
    optimizer = al.training.constrained(
        optax.sgd(1.0), ineq=jnp.zeros(2), eq=jnp.zeros(2), multiplier_rate=1.0
    )
    rows = {
        "ineq": jnp.array([5.0, 7]),
        "ineq_index": jnp.array([2, 1]),
        "eq": jnp.array([1, -2.0]),
    }
    assert_allclose(after(optimizer, rows), [[0, 7], [1, -2]])
    assert_allclose(al.training.penalty(optimizer.init(NOTHING), **rows), (49 + 1 + 4) / 2)


def test_a_norm_counts_a_repeated_row_once_and_padding_not_at_all():
    dual = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(1.0))
    optimizer = al.training.constrained(optax.sgd(1.0), eq=jnp.zeros(3), multiplier_rate=dual)
    rows = {"eq": jnp.array([2.0, 4, 4, 50]), "eq_index": jnp.array([2, 0, 2, 9])}
    assert_allclose(after(optimizer, rows).eq, [4 / 5, 0, 3 / 5])


@pytest.mark.parametrize(
    ("dual", "expected"),
    [
        (optax.sgd(1.0, momentum=0.5), [1 + 1.5, 1, 0]),
        (optax.sgd(jnp.array([1.0, 2, 3])), [2, 2, 0]),
    ],
    ids=["its moments wait", "a rate for each row"],
)
def test_an_optimiser_of_the_multipliers(dual, expected):
    optimizer = al.training.constrained(optax.sgd(1.0), eq=jnp.zeros(3), multiplier_rate=dual)
    found = after(optimizer, *({"eq": jnp.ones(1), "eq_index": jnp.array([k])} for k in (0, 1, 0)))
    assert_allclose(found.eq, expected)


def test_multi_steps_for_the_multipliers():
    dual = optax.MultiSteps(optax.sgd(1.0), 2)
    optimizer = al.training.constrained(optax.sgd(1.0), eq=jnp.zeros(()), multiplier_rate=dual)
    assert after(optimizer, {"eq": 1.0}).eq == 0
    assert_allclose(after(optimizer, {"eq": 1.0}, {"eq": 3.0}).eq, 2)


def stepper(optimizer, targets):
    """The nearest point to the targets that is nowhere above zero."""

    def step(carry, index):
        x, state = carry

        def objective(x):
            loss = jnp.sum((x[index] - targets(index)) ** 2)
            return loss + al.training.penalty(state, ineq=x[index], ineq_index=index)

        rows = {"ineq": x[index], "ineq_index": index}
        updates, state = optimizer.update(jax.grad(objective)(x), state, x, **rows)
        return (x + updates, state), None

    return step


@pytest.mark.parametrize("rate", [0.02, optax.adam(0.1)], ids=["default", "adam"])
def test_a_compiled_step_only_scatters_into_the_arrays_of_all_the_rows(rate):
    optimizer = al.training.constrained(optax.sgd(0.1), ineq=jnp.zeros(9973), multiplier_rate=rate)
    step, x = jax.jit(stepper(optimizer, jnp.sin), donate_argnums=0), jnp.zeros(5)
    text = step.lower((x, optimizer.init(x)), jnp.arange(4)).compile().as_text()
    makers = set(re.findall(r"= \w+\[9973\]\S* ([\w-]+)\(", text))
    writers = makers - {"parameter", "fusion", "get-tuple-element"}
    assert writers in ({"scatter"}, {"dynamic-update-slice"})  # JAX 0.10 scatters in a loop


def test_rows_that_are_seldom_seen_converge(dtype):
    """Half are seen once in 8 steps, and the rest once in 32. The multipliers are 2 max(t, 0)."""
    targets = jnp.asarray(np.random.default_rng(0).normal(size=40), dtype)
    optimizer = al.training.constrained(optax.sgd(0.1), ineq=jnp.zeros(40))
    steps = np.arange(3200)
    batches = np.c_[steps % 8, 8 + steps % 32]
    step, start = stepper(optimizer, lambda index: targets[index]), jnp.zeros(40)
    (x, state), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches)
    assert_allclose(x, jnp.minimum(targets, 0), atol=1e-3)
    assert_allclose(al.training.multipliers(state).ineq, 2 * jnp.maximum(targets, 0), atol=1e-2)
