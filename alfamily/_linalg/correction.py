"""Secant models of the part of a fit's Hessian that the Gauss-Newton matrix G leaves out.

That part is mostly the curvature of the residuals, and need not be definite. Without it, a fit
whose residuals stay large would crawl. The update and its sizing follow Dennis, Gay and Welsch's
NL2SOL (doi:10.1145/355958.355965).
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.arrays import all_finite, finite_or_zero, select
from .._problem.loops import on_the_mesh
from .quasi_newton import PAIRS, LowRank, Model

# A model's errors would swamp the small eigenvalues of G. So it is used only after a step along
# which G was wrong by this fraction, and the model explained this share of that error.
MATTERS, EXPLAINED = 0.1, 0.5


class Secant(NamedTuple):
    step: Array
    change: Array
    v: Array
    """The whole change in the gradient, over its product with the step."""

    def u(self, pushed: Array) -> Array:
        """Adding u vᵀ + v uᵀ mends a model whose product with the step is `pushed`."""
        error = self.change - pushed
        return error - jnp.sum(self.step * error) / 2 * self.v


class Correction(Model):
    is_used: Array

    @abstractmethod
    def _product(self, v: Array) -> Array:
        """Whether or not it is used."""

    @abstractmethod
    def _with(self, secant: Secant, size: Array) -> Self:
        """`size` is a factor on what it has learnt before."""

    def updated(self, step: Array, change: Array, known: Array) -> Self:
        seen, expected = jnp.sum(step * change), jnp.sum(step * self._product(step))
        in_known = jnp.sum(step * known)
        helps = jnp.abs(seen - expected) < (1 - EXPLAINED) * jnp.abs(seen)
        helps &= jnp.abs(seen) > MATTERS * jnp.abs(in_known)
        # The true part shrinks with the residuals, and faster than updates would follow.
        size = jnp.where(jnp.abs(seen) < jnp.abs(expected), jnp.abs(seen / expected), 1)
        secant = Secant(step, change, (known + change) / (in_known + seen))
        new = select((in_known + seen > 0) & all_finite(*secant), self._with(secant, size), self)
        return replace(new, is_used=helps)

    def rescaled(self, lengths: Array, factor: Array) -> Self:
        """It is soon learnt again."""
        return self.blank()


class FullCorrection(Correction):
    entries: Array

    @staticmethod
    def of_size(n: int, dtype: Any) -> Model:
        arrays: Any = np.False_, np.zeros((n, n), dtype)
        return FullCorrection(*arrays)

    @property
    def matrix(self) -> Array:
        return jnp.where(self.is_used, self.entries, 0)

    def _product(self, v: Array) -> Array:
        return jnp.sum(self.entries * v[None], axis=1)

    def _with(self, secant: Secant, size: Array) -> "FullCorrection":
        half = secant.u(size * self._product(secant.step))[:, None] * secant.v[None]
        return replace(self, entries=size * self.entries + half + half.T)


class LimitedCorrection(Correction):
    """The latest secants, oldest first, applied to a multiple of the identity."""

    secants: Secant
    terms: LowRank

    @staticmethod
    def of_size(n: int, dtype: Any) -> Model:
        no, zero, zeros = np.False_, np.zeros((), dtype), np.zeros((PAIRS, n), dtype)
        parts: Any = no, Secant._make([zeros] * 3), LowRank(zero, zeros, zeros)  # pyright: ignore[reportArgumentType]
        return LimitedCorrection(*parts)

    def low_rank(self) -> LowRank:
        return jax.tree.map(lambda a: jnp.where(self.is_used, a, 0), self.terms)

    def _product(self, v: Array) -> Array:
        return self.terms.product(v)

    def _with(self, secant: Secant, size: Array) -> "LimitedCorrection":
        older = self.secants._replace(change=size * self.secants.change)
        secants = jax.tree.map(lambda a, new: jnp.concatenate([a[1:], new[None]]), older, secant)
        mean = jnp.sum(secant.step * secant.change) / jnp.sum(secant.step**2)

        def add(terms: LowRank, own: Secant) -> tuple[LowRank, None]:
            """u vᵀ + v uᵀ is a difference of two squares."""
            u, v = own.u(terms.product(own.step)), own.v
            balance = (jnp.sum(v**2) / jnp.sum(u**2)) ** 0.25
            gained, lost = (
                jnp.concatenate([old[1:], finite_or_zero(balance * u + w / balance)[None] / 2**0.5])
                for old, w in ((terms.gained, v), (terms.lost, -v))
            )
            return LowRank(terms.size, gained, lost), None

        none = on_the_mesh(jnp.zeros_like(secants.step))
        terms = lax.scan(add, LowRank(mean, none, none), secants)[0]
        return replace(self, secants=secants, terms=terms)
