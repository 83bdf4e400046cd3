"""A Hessian that is known by its products alone, and what probes can tell of such a matrix."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.jaxpr.marks import FOREIGN, marked
from .._problem.arrays import all_finite, finite_or_zero, scattered, when
from .._problem.loops import fori_loop
from .._problem.problem import Point, Problem
from .interface import Derivatives
from .krylov import Operator

PROBES = 3  # each costs a product, and only the order of magnitude is needed
PROBE_VARIANCE = 0.7  # of the logarithm of an estimate, from the probes alone


class ProductHessian(Derivatives):
    def take_hessian(self, product: Operator) -> None:
        self._product = product
        self._row_norms = super().hessian_row_norms()  # once, outside every loop that wants them

    @property
    def is_factorised(self) -> bool:
        return False

    def has_finite_hessian(self) -> Array:
        return all_finite(self._product(scattered(self.gradient)))

    def hessian_product(self, v: Array) -> Array:
        return finite_or_zero(self._product(v))

    def hessian_sizes(self, v: Array) -> Array:
        return probed(self.hessian_product, v, probes=2)

    def hessian_row_norms(self) -> Array:
        return self._row_norms

    def with_model(self, model: Any) -> Derivatives:
        modelled, added = copy.copy(self), model.low_rank()
        modelled.take_hessian(lambda v: self.hessian_product(v) + added.product(v))
        return modelled

    def if_wanted(self, is_wanted: Callable[[], Array], compute: Callable[[], Array]) -> Array:
        return when(is_wanted(), lambda _: compute(), jnp.zeros_like(jax.eval_shape(compute)))


def hessian_at(problem: Problem, point: Point) -> Operator:
    product = jax.linearize(lambda x: jax.grad(problem.lagrangian)(x, point.y), point.x)[1]
    # As one evaluation, the host makes one call for it and keeps nothing in between.
    return partial(marked(FOREIGN, lambda product, v: product(v)), product)


def probed(operator: Operator, v: Array, probes: int = PROBES) -> Array:
    """The root mean square of `operator(±v)`, which estimates the norm of each row."""

    def add(index: Array, total: Array) -> Array:
        return total + operator(v * scattered(v, index)) ** 2

    shape = jax.eval_shape(operator, v)
    total = fori_loop(0, probes, add, jnp.zeros(shape.shape, shape.dtype))
    return jnp.sqrt(total * (12 / 7 / probes))  # the mean square of `scattered` is 7/12


def smoothed(estimates: Array) -> Array:
    """Keep only the large differences between estimates: the small ones are the probes' noise."""
    positive = estimates > 0
    logs = jnp.log(jnp.where(positive, estimates, 1))
    count = jnp.maximum(1, jnp.sum(positive)).astype(logs.dtype)
    centre = jnp.sum(logs) / count
    deviation = logs - centre
    spread = jnp.sum(jnp.where(positive, deviation**2, 0)) / count
    trust = jnp.maximum(0, 1 - PROBE_VARIANCE / spread)
    return jnp.where(positive, jnp.exp(centre + jnp.where(spread > 0, trust * deviation, 0)), 0)
