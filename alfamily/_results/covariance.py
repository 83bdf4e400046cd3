"""The covariance of a fit's variables, in NumPy outside a JAX transformation."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.jaxpr.precision import full_precision
from .._linalg.choice import PREFERRED_DENSE_ENTRIES
from .._problem.layout import is_traced
from .information import Information

# Units in the last place of the largest eigenvalue. Rounding moves a smaller one by a percent.
LEAST_EIGENVALUE = 100.0


def covariance(kept: Information | None, success: Array, size: int) -> Any:
    """Of the first `size` variables. Any others are the roots of cones."""
    if kept is None:
        raise TypeError("Only a fit has a covariance. Give al.LeastSquares(residuals) as f.")
    n = kept.lengths.shape[-1]
    if not kept.gram:
        raise ValueError(
            f"The covariance of these {n:,} variables is too large to form: its matrices would "
            f"have over {PREFERRED_DENSE_ENTRIES:,.0f} entries."
        )
    if is_traced((kept, success)):
        return _inverse(jnp, kept, success)[..., :size, :size]
    with np.errstate(all="ignore"):
        found = _inverse(np, jax.tree.map(np.asarray, kept), np.asarray(success))
    found = found[..., :size, :size]
    if (is_unknown := np.isnan(np.diagonal(found, axis1=-2, axis2=-1))).any():
        warnings.warn(
            _why_unknown(is_unknown, np.asarray(success), np.asarray(kept.spread)), stacklevel=4
        )
    return jax.device_put(found)


@full_precision()
def _inverse(xp: Any, kept: Information, success: Any) -> Any:
    """Every array may have leading axes. All matrices are square, with zeros for what is held."""
    n, dtype = kept.lengths.shape[-1], kept.lengths.dtype
    identity, least = xp.eye(n, dtype=dtype), LEAST_EIGENVALUE * float(np.finfo(dtype).eps)
    gram = _dense(xp, kept.gram, (n, n))
    jacobian = _dense(xp, kept.jacobian, (kept.is_active.shape[-1] - n, n))
    jacobian = xp.where(kept.is_active[..., n:, None], jacobian, 0)
    is_known = success & xp.isfinite(gram.sum((-2, -1)) + jacobian.sum((-2, -1)))
    gram, jacobian = (xp.where(is_known[..., None, None], a, 0) for a in (gram, jacobian))
    sizes = xp.sqrt(xp.diagonal(gram, axis1=-2, axis2=-1))
    sizes = xp.where(sizes > 0, sizes, 1)

    normals = jacobian / sizes[..., None, :]
    normals /= xp.linalg.norm(normals, axis=-1, keepdims=True).clip(min=np.finfo(dtype).tiny)
    pressure, basis = xp.linalg.eigh(
        normals.mT @ normals + identity * kept.is_active[..., None, :n]
    )
    is_free = pressure <= least * pressure[..., -1:]
    basis = basis * is_free[..., None, :]

    scaled = basis / sizes[..., None]
    values, vectors = xp.linalg.eigh(scaled.mT @ gram @ scaled)
    is_firm = values > least * values[..., -1:].clip(min=1)
    directions = basis @ vectors
    is_loose = xp.sum(directions**2 * ~is_firm[..., None, :], axis=-1) > least**0.5
    roots = directions * xp.where(is_firm, values, xp.inf)[..., None, :] ** -0.5
    roots *= (kept.lengths / sizes)[..., None]

    freedom = (kept.count - is_firm.sum(-1)).astype(dtype)
    is_loose |= ~(is_known & (freedom > 0))[..., None]
    found = (kept.spread / freedom)[..., None, None] * (roots @ roots.mT)
    return xp.where(is_loose[..., None] | is_loose[..., None, :], xp.nan, found)


def _dense(xp: Any, matrix: tuple, shape: tuple[int, int]) -> Any:
    if len(matrix) == 1:
        return matrix[0]
    entries, *places = matrix
    rows, columns = (a[(0,) * (a.ndim - 1)] for a in places)  # a batch has one pattern
    whole = xp.zeros(entries.shape[:-1] + shape, entries.dtype)
    if xp is jnp:
        return whole.at[..., rows, columns].set(entries)
    whole[..., rows, columns] = entries
    return whole


def _why_unknown(is_unknown: np.ndarray, success: np.ndarray, spread: np.ndarray) -> str:
    if success.ndim:
        count = is_unknown.any(axis=-1).sum()
        return f"{count:,} of {success.size:,} fits failed or do not determine x, and have NaN."
    if not success:
        return "The fit did not succeed, so its covariance is NaN."
    if np.isnan(spread):
        return (
            "The covariance is NaN. Either the answer is on a kink, which you can write as smooth "
            "constraints, or the scale of the robust loss is far below the size of the noise."
        )
    places = np.array2string(np.flatnonzero(is_unknown), threshold=10)
    return (
        f"The residuals do not determine the variables at {places} of the flat x, as far as "
        f"{spread.dtype} can tell, so their covariance is NaN. Fix some of them, or add data: "
        "there must be more residuals than free variables."
    )
