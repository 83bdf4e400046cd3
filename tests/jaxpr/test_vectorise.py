import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from alfamily._jaxpr.vectorise import over_lanes

CONSTANT = np.arange(12.0).reshape(3, 4)
INDEX = np.array([2, 0, 2])

FUNCTIONS = {
    "elementwise": lambda a, v: jnp.where(a > 0, jnp.exp(a), a**2) * v[None] + v[0],
    "reductions": lambda a, v: (
        a.sum(),
        a.max(0),
        a.prod(1),
        jnp.any(a > 1),
        jnp.tile(v, 9).min(),
        jnp.argmax(v),
    ),
    "shapes": lambda a, v: (
        a.T.reshape(2, 6)[::-1, 1::2],
        jnp.pad(v, 1),
        jnp.stack([v, a[0]], 1),
        jnp.split(v, 2),
    ),
    "products": lambda a, v: (
        a @ v,
        CONSTANT @ v,
        a.T @ a,
        jnp.einsum("ij,ij->i", a, CONSTANT),
        jnp.outer(v, v),
        jnp.tensordot(a, a),
    ),
    "indexing": lambda a, v: (
        v[INDEX],
        a[INDEX, 1:],
        v.at[INDEX].add(a[:, 0]),
        a.at[1].set(v),
        v[jnp.argmin(v)],
    ),
    "hessian": lambda a, v: jax.hessian(
        lambda v: jnp.sum(jnp.sin(v[INDEX]) * jax.nn.softplus(a @ v))
    )(v),
    "cholesky": lambda a, v: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(a.T @ a + jnp.eye(4)), True), v
    ),
    "indefinite": lambda a, v: jnp.isnan(jnp.linalg.cholesky(jnp.diag(v))[-1, -1]),
    "loops": lambda a, v: (
        lax.while_loop(lambda s: s[0] < 9, lambda s: (s[0] + 1 + v[0] ** 2, s[1] + 1), (0.0, 0)),
        lax.scan(lambda c, row: (c + row, c @ row), v, a),
        lax.cond(v[0] > 0, jnp.sin, jnp.cos, v),
    ),
    "solve": lambda a, v: jnp.linalg.solve(a.T @ a + jnp.eye(4), v),
    "constants and empties": lambda a, v: (
        jnp.ones(2),
        v[:0].sum(),
        jnp.max(v[:0], initial=0),
        a[:0].T @ a[:0],
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(name):
    random = np.random.default_rng(0)
    given = random.normal(size=(3, 4, 7)), random.normal(0.8, 1, size=(4, 7))
    ours, expected = (
        jax.jit(over_lanes(FUNCTIONS[name], native))(*given) for native in (True, False)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12, strict=True), ours, expected)
