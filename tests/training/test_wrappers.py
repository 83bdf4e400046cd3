"""Each kind of Optax optimiser and wrapper works, or is refused with the cure."""

import jax
import jax.numpy as jnp
import optax
import pytest
from numpy.testing import assert_allclose

import alfamily as al

SGD = optax.sgd(0.02)


def constrained(optimizer=SGD, **options):
    return al.training.constrained(optimizer, **{"ineq": jnp.zeros(())} | options)


def train(optimizer, cached=False, **index):
    """The nearest point to (1, 1) with x₀ + x₁ <= 1 is (1/2, 1/2), with a multiplier of 1."""

    def excess(x):
        return jnp.reshape(x.sum() - 1, (1,) if index else ())

    def step(carry, _):
        x, state = carry

        def objective(x):
            return jnp.sum((x - 1) ** 2) + al.training.penalty(state, ineq=excess(x), **index)

        if cached:
            value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        else:
            value, grad = jax.value_and_grad(objective)(x)
        extra = {"value": value, "grad": grad, "value_fn": objective}
        updates, state = optimizer.update(grad, state, x, ineq=excess(x), **index, **extra)
        return (optax.apply_updates(x, updates), state), None

    start = jnp.array([0.0, -1.0])
    x, state = jax.lax.scan(step, (start, optimizer.init(start)), length=4000)[0]
    assert_allclose(x, 0.5, atol=1e-2)
    assert_allclose(jnp.max(al.training.multipliers(state).ineq), 1, atol=3e-2)


def backtracking():
    return optax.scale_by_backtracking_linesearch(20, store_grad=True)


WORKING = {
    "lbfgs": lambda: constrained(optax.lbfgs()),
    "line search": lambda: constrained(optax.chain(optax.sgd(1.0), backtracking())),
    "hyperparameters inside": lambda: constrained(optax.inject_hyperparams(optax.sgd)(0.02)),
    "hyperparameters outside": lambda: optax.inject_hyperparams(al.training.constrained)(
        SGD, ineq=jnp.zeros(()), penalty=2.0, proportional_gain=0.1
    ),
    "MultiSteps inside": lambda: constrained(optax.MultiSteps(SGD, 3)),
    "MultiSteps outside": lambda: optax.MultiSteps(constrained(), 3),
    "apply_if_finite": lambda: optax.apply_if_finite(constrained(), 3),
    "masked": lambda: optax.masked(constrained(), True),
    "partition": lambda: optax.partition({"all": constrained()}, "all"),
    "named_chain": lambda: optax.named_chain(("clip", optax.clip(1.0)), ("own", constrained())),
    "plateau": lambda: optax.chain(
        constrained(), optax.contrib.reduce_on_plateau(patience=2000, factor=0.9)
    ),
}


@pytest.mark.parametrize("name", WORKING)
def test_it_reaches_the_answer(name, dtype):
    train(WORKING[name]())


@pytest.mark.parametrize("name", ["lbfgs", "line search"])
def test_a_line_searchs_cached_value_does_not_go_stale(name, dtype):
    train(WORKING[name](), cached=True)


def test_accumulation_inside_works_by_index():
    train(constrained(optax.MultiSteps(SGD, 3), ineq=jnp.zeros(4)), ineq_index=jnp.array([2]))


@pytest.mark.parametrize(
    ("optimizer", "cure"),
    [
        (lambda own: optax.MultiSteps(own, 3), r"constrained\(optax.MultiSteps"),
        (lambda own: optax.chain(optax.scale_by_lbfgs(), own), r"constrained\(optax.lbfgs"),
        (optax.contrib.split_real_and_imaginary, r"constrained\(optax.contrib.split"),
    ],
    ids=["MultiSteps by index", "lbfgs", "split"],
)
def test_a_wrapper_that_cannot_work_outside_is_refused(optimizer, cure):
    with pytest.raises(ValueError, match=cure):
        train(optimizer(constrained(ineq=jnp.zeros(4))), ineq_index=jnp.array([2]))
