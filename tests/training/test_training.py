from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import alfamily as al

TARGET = jnp.array([2.0, 1.0, 0.0], jnp.float32)
EXAMPLES = {"ineq": {"caps": jnp.zeros(2, jnp.float32)}, "eq": jnp.zeros((), jnp.float32)}


def constraints(x, noise=0.0):
    """The nearest point to TARGET is (1, 0.5, -0.5), with λ = (0.5, 0) and ω = 0.5."""
    return {"ineq": {"caps": x[:2] - 1 + noise}, "eq": jnp.sum(x) - 1 + noise}


def train(optimizer, carry=None, noises=None):
    def step(carry, noise):
        x, state = carry

        def objective(x):
            values = constraints(x, noise)
            return jnp.sum((x - TARGET) ** 2) / 2 + al.training.penalty(state, **values), values

        grads, values = jax.grad(objective, has_aux=True)(x)
        updates, state = optimizer.update(grads, state, x, **values)
        return (optax.apply_updates(x, updates), state), values["eq"]

    start = jnp.zeros(3, jnp.float32)
    noises = np.zeros(3000) if noises is None else noises
    return jax.lax.scan(
        step, carry or (start, optimizer.init(start)), jnp.asarray(noises, jnp.float32)
    )


def constrained(**options):
    return al.training.constrained(optax.sgd(0.02), **EXAMPLES, **options)


@pytest.mark.parametrize(
    "optimizer",
    [
        constrained(),
        optax.chain(optax.clip_by_global_norm(5.0), constrained()),
        al.training.constrained(optax.adam(optax.cosine_decay_schedule(0.02, 3000)), **EXAMPLES),
        constrained(method=al.GeneralizedQuadratic("cubic")),
        constrained(multiplier_rate=optax.adam(optax.cosine_decay_schedule(0.01, 3000))),
        constrained(
            multiplier_rate=optax.linear_schedule(0.05, 0.01, 1000),
            penalty=optax.linear_schedule(1, 3, 500),
        ),
    ],
    ids=["defaults", "chain", "adam", "cubic", "multiplier optimiser", "schedules"],
)
def test_it_reaches_the_kkt_point_in_float32(optimizer):
    (x, state), _ = train(optimizer)
    y = al.training.multipliers(state)
    assert x.dtype == y.eq.dtype == np.float32
    assert_allclose(x, [1, 0.5, -0.5], atol=2e-3)
    assert_allclose([*y.ineq["caps"], y.eq], [0.5, 0, 0.5], atol=1e-2)


def test_noisy_constraints_hold_on_average():
    (x, _), _ = train(constrained(), noises=0.1 * np.random.default_rng(0).normal(size=3000))
    assert_allclose(x, [1, 0.5, -0.5], atol=0.05)


def test_one_update_by_the_formula():
    optimizer = al.training.constrained(
        optax.sgd(1.0), ineq=jnp.zeros(2), penalty=2.0, multiplier_rate=0.5
    )
    _, state = optimizer.update(
        jnp.zeros(1), optimizer.init(jnp.zeros(1)), ineq=jnp.array([3.0, -1])
    )
    assert_allclose(al.training.multipliers(state).ineq, [3, 0])
    assert_allclose(al.training.penalty(state, ineq=jnp.array([1.0, -5])), (5**2 - 3**2) / 4)


def test_proportional_control_damps_oscillation():
    plain = {"penalty": 0.01, "multiplier_rate": 10.0, "adaptive": False}
    swings = [
        np.abs(train(constrained(**plain, proportional_gain=gain))[1][150:300]).max()
        for gain in (0, 3.0)
    ]
    assert swings[1] < swings[0] / 3


def test_a_saved_run_resumes_exactly(tmp_path):
    optimizer, noises = (
        constrained(proportional_gain=0.5),
        np.random.default_rng(0).normal(size=120),
    )
    halfway, _ = train(optimizer, noises=noises[:60])
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", halfway)
    blank = jnp.zeros(3, jnp.float32)
    resumed = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", (blank, optimizer.init(blank)))
    jax.tree.map(
        assert_array_equal,
        train(optimizer, resumed, noises[60:])[0],
        train(optimizer, noises=noises)[0],
    )


def test_a_nan_in_one_batch_poisons_nothing():
    (x, state), _ = train(constrained(), noises=np.where(np.arange(3000) == 100, np.nan, 0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert_allclose(x, [1, 0.5, -0.5], atol=2e-3)


def test_a_constraint_on_each_example_is_updated_by_index():
    optimizer = al.training.constrained(optax.sgd(1.0), ineq=jnp.zeros((5, 2)), multiplier_rate=1.0)
    values, index = jnp.array([[1.0, 2], [3, -1], [5, -3]]), jnp.array([4, 1, 1])
    _, state = optimizer.update(
        jnp.zeros(1), optimizer.init(jnp.zeros(1)), ineq=values, ineq_index=index
    )
    assert_allclose(al.training.multipliers(state).ineq, [[0, 0], [4, 0], [0, 0], [0, 0], [1, 2]])
    slopes = jax.grad(lambda g: al.training.penalty(state, ineq=g, ineq_index=jnp.array([4])))(
        jnp.zeros((1, 2))
    )
    assert_allclose(slopes, [[1, 2]])


def test_a_rate_is_met_through_its_proxy():
    scores, optimizer = (
        jnp.linspace(0, 1, 201),
        al.training.constrained(optax.sgd(0.01), ineq=jnp.zeros(())),
    )

    def step(carry, _):
        threshold, state = carry
        excess = jnp.mean(scores > threshold) - 0.25

        def objective(threshold):
            proxy = jnp.mean(jax.nn.sigmoid(3 * (scores - threshold)))
            return threshold**2 / 2 + al.training.penalty(state, ineq=excess, ineq_proxy=proxy)

        updates, state = optimizer.update(jax.grad(objective)(threshold), state, ineq=excess)
        return (threshold + updates, state), None

    (threshold, _), _ = jax.lax.scan(
        step, (jnp.zeros(()), optimizer.init(jnp.zeros(()))), length=3000
    )
    assert abs(threshold - 0.75) < 0.01


@pytest.mark.parametrize(
    ("values", "cure"),
    [
        ({"ineq": {"caps": jnp.zeros(3)}, "eq": 0.0}, r"shape \(3,\), but \(2,\)"),
        ({"ineq": jnp.zeros(2), "eq": 0.0}, "structure"),
        ({"ineq": {"caps": jnp.zeros(2)}}, "eq= must be given"),
        ({"ineq": {"caps": jnp.zeros(2, bool)}, "eq": 0.0}, "booleans"),
    ],
)
def test_wrong_values_are_refused(values, cure):
    optimizer = constrained()
    state = optimizer.init(TARGET)
    with pytest.raises((TypeError, ValueError), match=cure):
        al.training.penalty(state, **values)
    with pytest.raises((TypeError, ValueError), match=cure):
        optimizer.update(TARGET, state, **values)


def test_a_state_stored_in_format_1_resumes():
    optimizer, blank = constrained(), jnp.zeros(3, jnp.float32)
    stored = eqx.tree_deserialise_leaves(
        Path(__file__).with_name("state-1.eqx"), (blank, optimizer.init(blank))
    )
    assert stored[1].steps == 3000
    assert_allclose(al.training.multipliers(stored[1]).ineq["caps"], [0.5, 0], atol=1e-2)
    assert_allclose(train(optimizer, stored, np.zeros(10))[0][0], [1, 0.5, -0.5], atol=2e-3)


def test_flax_saves_and_restores_the_state():
    optimizer, blank = constrained(), jnp.zeros(3)
    trained = train(optimizer, (blank, optimizer.init(blank)), np.zeros(50))[0][1]
    restored = serialization.from_bytes(optimizer.init(blank), serialization.to_bytes(trained))
    assert restored.steps == 50 and eqx.tree_equal(jax.tree.map(jnp.asarray, restored), trained)
