import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from alfamily._compiler.jaxpr.walk import walk
from alfamily._problem.kinks import ranks
from alfamily._problem.kinks.finding import find_kinks
from alfamily._problem.kinks.rounding import Rounding


def symmetric(x):
    return jnp.array([[x[0], x[1]], [x[1], x[2]]])


def rounded_off(function, x):
    """The function of x and the widths, and how many of those it takes."""
    program = jax.make_jaxpr(function)(x)
    kinks = find_kinks(program.jaxpr, [False] * len(program.consts) + [True])
    return lambda x, w: walk(program.jaxpr, [*program.consts, x], Rounding(kinks, w))[0], kinks.size


# Each has a kink at zero, and so many of them.
WITH_KINKS = {
    "abs": (jnp.abs, 3),
    "maximum": (lambda x: jnp.maximum(x[0], x[1:]), 2),
    "minimum": (lambda x: jnp.minimum(x, 0), 3),
    "max": (jnp.max, 3),
    "min on an axis": (lambda x: jnp.min(jnp.stack([x, -2 * x]), axis=0), 6),
    "clip": (lambda x: jnp.clip(x, 0, 1), 6),
    "clamp": (lambda x: lax.clamp(-1.0, x, 0.0), 6),
    "relu": (jax.nn.relu, 3),
    "relu6": (jax.nn.relu6, 6),
    "leaky_relu": (lambda x: jax.nn.leaky_relu(x, 0.2), 3),
    "where": (lambda x: jnp.where(x > 0, jnp.sin(x), -x), 3),
    "sort": (lambda x: jnp.sort(x) * jnp.array([0.2, -1, 1]), 3),
    "sort on an axis": (lambda x: jnp.sort(jnp.stack([x, -x]), axis=0)[1], 6),
    "top_k": (lambda x: lax.top_k(x, 2)[0], 3),
    "interp": (lambda x: jnp.interp(x, jnp.array([-1.0, 0, 1]), jnp.array([1, 0, 0.5])), 6),
    "interp's end": (lambda x: jnp.interp(x, jnp.array([-1.0, 0]), jnp.array([1.0, 2])), 6),
    "eigenvalues": (lambda x: jnp.linalg.eigvalsh(symmetric(x))[1], 2),
    "singular values": (lambda x: jnp.linalg.svdvals(symmetric(x) + 3 * jnp.eye(2))[0], 2),
    "norm": (jnp.linalg.norm, 1),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), 1),
    "complex": (lambda x: jnp.abs(x[0] + 1j * x[1]), 1),
    "checkpoint": (jax.checkpoint(jnp.abs), 3),
    "scan": (lambda x: lax.scan(lambda c, a: (abs(c + a), c), 0.0, x, reverse=True)[0], 3),
    "cond": (lambda x: lax.cond(x[0] > 0.5, jax.nn.relu, jnp.abs, x), 6),
}


@pytest.mark.parametrize("name", WITH_KINKS)
def test_it_is_rounded_within_its_width_and_untouched_beyond(name):
    function, count = WITH_KINKS[name]
    with_widths, size = rounded_off(function, jnp.ones(3))
    assert size == count
    rounded = jax.jit(jax.value_and_grad(lambda x: jnp.sum(with_widths(x, jnp.full(count, 0.01)))))

    far, own = jnp.array([0.7, -0.3, 0.2]), lambda x: jnp.sum(function(x))
    value, slope = rounded(far)
    assert_allclose([value, *slope], [own(far), *jax.grad(own)(far)], rtol=1e-14)

    line = np.outer(np.linspace(-0.1, 0.1, 2001), far)
    values, slopes = jax.vmap(rounded)(line)
    errors = np.abs(values - jax.vmap(own)(line))
    assert errors[1000] > 0 and errors.max() <= 0.02
    assert np.abs(np.diff(slopes, axis=0)).max() < 0.05
    assert_allclose(np.diff(values), (slopes[1:] + slopes[:-1]) @ far * 5e-5, atol=1e-6)


def test_what_x_cannot_reach_and_what_is_smooth_have_none():
    def function(x, data):
        return jax.nn.softplus(x) + jnp.abs(data) + jnp.abs(lax.stop_gradient(x))

    kinks = find_kinks(jax.make_jaxpr(function)(1.0, 1.0).jaxpr, [True, False])
    assert kinks.size == 0 and not kinks.rough


@pytest.mark.parametrize("size", [7, 5 * ranks.NEIGHBOURS])
@pytest.mark.slow
def test_the_sum_of_the_largest_is_the_least_of_rockafellar_and_uryasevs_function(size):
    """With each entry's own width, some of them far wider than the rest."""
    random, count = np.random.default_rng(size), size // 3
    a, widths = random.normal(size=size), 10 ** random.uniform(-1, 1, size) / size

    def bound(threshold, a):
        excess = a - threshold
        within = (excess + widths / 2) ** 2 / (2 * widths)
        rounded = jnp.where(abs(excess) < widths / 2, within, jnp.maximum(excess, 0))
        return count * threshold + jnp.sum(rounded)

    def least(a):
        threshold = brentq(jax.jit(jax.grad(bound)), -9, 9, (a,), xtol=1e-15)
        return bound(threshold, a), jax.grad(bound, 1)(threshold, a)

    order = np.argsort(-a)
    a[order[count - 2 : count + 2]] = a[order[count]] + random.normal(size=4) / (20 * size)
    for largest in (lambda a: jnp.sort(a)[-count:].sum(), lambda a: lax.top_k(a, count)[0].sum()):
        function = jax.jit(jax.value_and_grad(rounded_off(largest, a)[0]))
        (value, slope), expected = function(a, widths), least(a)
        assert value > largest(a)
        assert_allclose([value, *slope], [expected[0], *expected[1]], atol=1e-10)
        change = jax.jvp(lambda a, f=function: f(a, widths)[1], (a,), (v := np.cos(a * 1e4),))[1]
        assert_allclose(change, (least(a + 1e-8 * v)[1] - expected[1]) / 1e-8, atol=1e-2)


def test_a_steep_entry_far_below_the_maximum_changes_nothing(dtype):
    a, widths = jnp.array([1, 0.995, -1e5, -jnp.inf]), jnp.array([0.01, 0.01, 1e3, 0])
    among_all, of_two = (rounded_off(jnp.max, a[:k])[0](a[:k], widths[:k]) for k in (4, 2))
    assert_allclose([among_all, of_two], 1 + 0.005**2 / 0.04, rtol=1e-6)


ROUGH = {
    "floor": jnp.floor,
    "a comparison": lambda x: x * (x > 0),
    "a conversion to integers": lambda x: jnp.arange(3.0)[x.astype(int)],
    "sort": lambda x: x[jnp.argsort(x)],
    "abs": lambda x: lax.while_loop(lambda a: a[0] < 0, lambda a: jnp.abs(a) + 1, x),
    "eigenvalues": lambda x: jnp.linalg.eigh(symmetric(x))[1],
}


@pytest.mark.parametrize("name", ROUGH)
def test_what_is_not_rounded_off_is_named(name):
    assert find_kinks(jax.make_jaxpr(ROUGH[name])(jnp.ones(3)).jaxpr, [True]).rough == {name}
