"""Functions of a matrix and a vector, on which each table of rules is held to `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SHAPES = [(3, 4), (4,)]
UNARY = """abs acos asin atan ceil cos cosh erf exp2 expm1 floor is_finite log log1p logistic neg
    round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
BINARY = "atan2 div eq ge le lt max min ne rem sub"
CONSTANT = np.arange(12, dtype=np.float32).reshape(3, 4)
INDEX = np.array([2, 0, 2], np.int32)

FUNCTIONS = {
    "elementwise": lambda a, v: jnp.where(a > 0, jnp.exp(a), a**2) * v[None] + v[0],
    "more elementwise": lambda a, v: (
        [getattr(lax, name)(v) for name in UNARY.split()],
        [getattr(lax, name)(v, a[0]) for name in BINARY.split()],
        [(v > 0) & (a[0] > 0), (v > 0) | (a[0] > 0), (v > 0) ^ (a[0] > 0), ~(v > 0)],
        [lax.clamp(-0.5, v, a[0]), v**-2, v**5, jnp.abs(v) ** 0.3, v.astype(int), jnp.array(v)],
        jax.jvp(jnp.tanh, (v,), (v,)),  # `one_minus_square`, from JAX 0.12
        [lax.reduce_precision(v, jnp.finfo(v.dtype).nexp, 0), jnp.all(a > -1), jnp.unstack(a)],
    ),
    "complex": lambda a, v: jnp.linalg.cholesky(jnp.array([[9, 1j * v[0]], [-1j * v[0], 9]])),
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
        a.at[:, INDEX].add(a[:, :3]),
        v.at[np.array([1, 9])].add(a[:2, 0]),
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


def given(lanes, dtype=np.float64):
    random = np.random.default_rng(0)
    return [random.normal(0.4, 1, (*shape, lanes)).astype(dtype) for shape in SHAPES]
