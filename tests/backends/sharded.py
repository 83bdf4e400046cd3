"""Layers and training on a batch that is split over two devices. `test_devices` runs this."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import alfamily as al

jax.config.update("jax_num_cpu_devices", 2)
MESH, SPLIT, SHARED = jax.make_mesh((2,), ("data",)), jax.P("data"), jax.P()
POINTS = np.linspace(-2.9, 3.1, 16, dtype="f").reshape(8, 2)
PLACED = jax.device_put(POINTS, jax.NamedSharding(MESH, SPLIT))


def on_the_mesh(function, *given, specs, results):
    """Its results on explicit axes, and under `shard_map`."""
    with jax.set_mesh(MESH):
        placed = [jax.device_put(a, spec) for a, spec in zip(given, specs, strict=True)]
        by_hand = jax.shard_map(function, in_specs=specs, out_specs=results)
        return [jax.jit(each)(*placed) for each in (function, by_hand)]


def layer(points, shift, top):
    """The answer is `min(point + shift, top)`, and the kink in f is far from it."""

    def one(point):
        f = lambda x: jnp.sum((x - point - shift) ** 2 + jnp.maximum(x - 9, 0))
        return al.minimize(f, jnp.zeros(2), bounds=(None, top)).x

    return jax.vmap(one)(points)


def layers():
    gradient = jax.grad(lambda *given: jnp.sum(layer(*given)), (0, 1, 2))
    specs, is_free = (SPLIT, SHARED, SHARED), POINTS < 1
    for found in on_the_mesh(gradient, POINTS, 1.0, 2.0, specs=specs, results=specs):
        for ours, expected in zip(found, (is_free, is_free.sum(), (~is_free).sum()), strict=True):
            assert_allclose(ours, expected, atol=1e-3)


def a_solver_made_outside():
    """The same layer, from a `Solver` that was traced before there was any mesh."""
    solver = al.Solver(
        lambda x, point, shift: jnp.sum((x - point - shift) ** 2),
        jnp.zeros(2),
        bounds=(None, 2.0),
        args=(POINTS[0], 1.0),
    )

    def answers(points, shift):
        return jax.vmap(lambda point: solver.solve(args=(point, shift)).x)(points)

    gradient = jax.grad(lambda *given: jnp.sum(answers(*given)), (0, 1))
    specs, is_free = (SPLIT, SHARED), POINTS < 1
    for found in on_the_mesh(gradient, POINTS, 1.0, specs=specs, results=specs):
        for ours, expected in zip(found, (is_free, is_free.sum()), strict=True):
            assert_allclose(ours, expected, atol=1e-3)


def second_derivatives():
    """The answer is `(point·shift)²`, so the second derivative is twice the sum of point²."""

    def loss(shift, points):
        f = lambda x: jnp.sum((x - (points * shift) ** 2) ** 2)
        return jnp.sum(al.minimize(f, 0 * points, linear_algebra="matrix_free").x)

    bend = jax.shard_map(
        jax.grad(jax.grad(loss)), mesh=MESH, in_specs=(SHARED, SPLIT), out_specs=SHARED
    )
    assert_allclose(jax.jit(bend)(1.0, PLACED), 2 * np.sum(POINTS**2), rtol=1e-3)


def kinks_and_sweeps():
    """The least of `|x - point|² + 2·max(x)` lowers the larger entry by 1, or both to a tie."""

    def answers(points):
        f = lambda x, point: jnp.sum((x - point) ** 2) + 2 * jnp.sort(x)[-1]
        return al.sweep(f, jnp.zeros(2), args=(points,)).x

    for found in on_the_mesh(answers, POINTS, specs=(SPLIT,), results=SPLIT):
        assert_allclose(found, np.tile(POINTS.mean(1, keepdims=True) - 0.5, 2), atol=1e-3)


def one_problem_for_all_devices():
    def mean(points):
        f = lambda x: jax.lax.psum(jnp.sum((x - points) ** 2), "data")
        return al.minimize(f, jnp.zeros(2)).x

    found = jax.jit(jax.shard_map(mean, mesh=MESH, in_specs=SPLIT, out_specs=SHARED))(PLACED)
    assert_allclose(found, POINTS.mean(0), atol=1e-3)


def shared_data_without_second_derivatives():
    def loss(shift, points):
        f = lambda x: jnp.sum(jnp.linalg.eigvals(jnp.diag(x - points[0] - shift)).real ** 2)
        return jnp.sum(al.minimize(f, jnp.zeros(2)).x)

    def slope(shift, points):
        return jax.lax.psum(
            jax.grad(loss)(jax.lax.pcast(shift, "data", to="varying"), points), "data"
        )

    sharded = partial(jax.shard_map, mesh=MESH, in_specs=(SHARED, SPLIT), out_specs=SHARED)
    assert_allclose(jax.jit(sharded(slope))(1.0, PLACED), 4, atol=1e-2)
    with pytest.raises(TypeError, match="pcast"):
        jax.jit(sharded(jax.grad(loss)))(1.0, PLACED)


def training():
    optimizer = al.training.constrained(optax.sgd(0.1), ineq=jnp.zeros(32), eq=jnp.zeros(()))

    def step(state, values, index):
        rows = {"ineq": values, "ineq_index": index, "eq": jnp.mean(values) + 1}
        slopes = jax.grad(lambda a: al.training.penalty(state, **rows | {"ineq": a}))(values)
        state = optimizer.update(jnp.zeros(2), state, jnp.zeros(2), **rows)[1]
        return slopes, al.training.multipliers(state)

    given = optimizer.init(jnp.zeros(2)), jnp.linspace(-1, 1, 8), 3 * jnp.arange(8)
    for found in on_the_mesh(step, *given, specs=(SHARED, SPLIT, SPLIT), results=(SPLIT, SHARED)):
        jax.tree.map(partial(assert_allclose, rtol=1e-5), found, step(*given))


def multipliers_outside_the_mesh():
    optimizer = al.training.constrained(optax.sgd(0.1), ineq=jnp.zeros(3))
    state = jax.device_put(optimizer.init(jnp.zeros(2)), jax.NamedSharding(MESH, SHARED))
    found = al.training.multipliers(state)
    assert found.ineq.shape == (3,) and found.eq is None
