"""The linearised optimality conditions with no regularisation, solved to their own rounding.

    [ H + Z   Jᵀ ] [ dx ]     [ ∇f + Jᵀy ]
    [   J    -S  ] [ dy ] = - [    c     ]      Z is the bounds' stiffness, S the rows' compliance

A factorisation needs a penalty on the rows and a shift of H, and those would hide just the errors
that a residual hides. So it only preconditions conjugate gradients on the system itself. They end
once each equation holds to the rounding of its own terms. Along a valley of minima, or with
redundant rows, that is before they magnify noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.interface import Derivatives, NewtonSolver, holding
from ..._linalg.krylov import Operator
from ..._problem.arrays import all_finite, epsilon, finite_or_zero, largest, scalar, select
from ..._problem.loops import while_loop
from ..._problem.problem import Point
from .active import Active
from .kkt_test import ROUNDING

FIRST_SHIFT = 10.0  # times √ε: above the negative curvature that is left beside a valley of minima
SHIFT_GROWTH = 100.0  # while the matrix is not definite
MOST_TRIES = 3  # each has ∛ε times the regularisation, so the last has none to speak of
PLAIN_STEPS, MOST_STEPS = 2, 24  # of iterative refinement, and in all
PLAIN_GAIN = 0.1  # a later step that leaves less of the residual is refinement too
MOST_ITERATIVE_STEPS = 6  # where each is itself an iterative solve, which takes little shift
INNER_ACCURACY = 1e-3  # of a preconditioner that is itself iterative
ORTHOGONAL = 1e-2  # of its rounding: what a column may see of a violation that no move can lower


class Iterate(NamedTuple):
    move: Point
    residual: Point
    floor: Point
    limit: Point
    """The residual that rounding explains, without that of the move and with it."""
    are_rows_met: Array
    is_solved: Array


class Solved(NamedTuple):
    last: Iterate
    """If it is not solved, it is the regularised step, since the iteration may have run off."""
    plain: Iterate
    """The step with the usual regularisation."""
    are_rows_soft: Array
    """Whether the usual penalty was too weak for the rows, as it is on a long chain of them."""
    is_plain: Array
    """Whether the regularised step was all that it took."""


class _Search(NamedTuple):
    now: Iterate
    plain: Iterate
    direction: Point
    image: Point
    energy: Array
    is_definite: Array
    steps: Array


class _Tries(NamedTuple):
    found: Solved
    shift: Array
    softness: Array
    number: Array
    goes_on: Array


class NewtonSystem(NamedTuple):
    here: Derivatives
    true_product: Operator | None
    """With the Hessian, if that is not the matrix in `here`, or has less rounding error."""
    active: Active
    size: Array
    """That of the gradient's terms."""

    def row_norms(self) -> Array:
        return self.here.row_sizes(jnp.ones_like(self.active.force))

    def solve(self, first: Iterate, is_wanted: Array, is_quick: Array) -> Solved:
        """The factorisation has H and S raised by √ε of their own sizes; by less, if need be."""
        here, active, no = self.here, self.active, jnp.asarray(False)
        x, eps = active.start.x, epsilon(active.force)
        shifts = jnp.fmin(here.hessian_row_norms(), here.hessian_sizes(x) / abs(x))
        shifts += here.gradient_terms(active.start.y) / jnp.maximum(abs(x), 1)
        shifts = jnp.where(shifts > 0, shifts, self.size)
        compliance = jnp.maximum(self.row_norms() ** 2, eps) / self.size
        less, most_tries = scalar(eps ** (1 / 3), x), MOST_TRIES if here.is_factorised else 1

        def try_one(now: _Tries) -> _Tries:
            weights = jnp.where(active.rows, 1 / (active.compliance + now.softness * compliance), 0)
            diagonal = holding(active.is_held, active.stiffness + now.shift * shifts)
            search = self._search(self.here.factor(diagonal, weights), first, is_quick)
            is_solved, is_definite = search.now.is_solved, search.is_definite
            is_first = now.number == 0
            is_soft = ~search.plain.are_rows_met
            is_soft &= largest(search.plain.residual.y) > largest(first.residual.y) / 4
            found = Solved(
                select(is_solved, search.now, search.plain),
                select(is_first, search.plain, now.found.plain),
                jnp.where(is_first, is_soft, now.found.are_rows_soft),
                is_first & (search.steps <= PLAIN_STEPS),
            )
            # A higher penalty may bury H in rounding. Only a solution shows that it did not.
            is_kept = is_definite & (is_solved | (now.softness >= eps**0.5))
            is_stiffened = is_definite & ~search.plain.are_rows_met
            return _Tries(
                found=select(is_kept, found, found._replace(last=now.found.last)),
                shift=now.shift * jnp.where(is_definite, less, SHIFT_GROWTH),
                softness=now.softness * jnp.where(is_stiffened, less, 1),
                number=now.number + is_definite.astype(jnp.int32),
                goes_on=jnp.where(
                    is_definite,
                    ~is_solved & ~is_quick & (now.number + 1 < most_tries),
                    is_first & (now.shift < shifts.size),
                ),
            )

        softness = scalar(eps**0.5, shifts)
        shift = FIRST_SHIFT * softness * (1 if here.is_factorised else less)
        untried = _Tries(Solved(first, first, no, no), shift, softness, jnp.int32(0), is_wanted)
        return while_loop(lambda now: now.goes_on, try_one, untried).found

    def product(self, v: Point) -> Point:
        here, active = self.here, self.active
        hessian = self.true_product or here.hessian_product
        in_x = hessian(v.x) + active.stiffness * v.x + here.vjp(v.y)
        return Point(in_x, jnp.where(active.rows, here.jvp(v.x) - active.compliance * v.y, 0))

    def _search(self, solve: NewtonSolver, first: Iterate, is_quick: Array) -> _Search:
        is_held, rows = self.active.is_held, self.active.rows
        is_cheap = self.here.is_factorised or self.true_product is not None
        most = MOST_STEPS if is_cheap else MOST_ITERATIVE_STEPS

        def iterate(old: _Search) -> _Search:
            left = Point(jnp.where(is_held, 0, old.now.residual.x), old.now.residual.y)
            step = solve(left.x, left.y, INNER_ACCURACY)
            smoothed = Point(jnp.where(is_held, 0, step.dx), jnp.where(rows, step.dy, 0))
            image, energy = self.product(smoothed), -_dot(left, smoothed)
            # Conjugate gradients break down on what only multipliers mend: it has no energy.
            after = self._size(plus(left, 1, image), old.now.limit)
            is_plain = (old.steps < PLAIN_STEPS) | (
                after < PLAIN_GAIN * self._size(left, old.now.limit)
            )
            kept = jnp.where(is_plain, 0, finite_or_zero(energy / old.energy))
            direction, image = plus(smoothed, kept, old.direction), plus(image, kept, old.image)
            length = energy / _dot(direction, image)
            length = jnp.where(is_plain | ~jnp.isfinite(length), 1, length)
            move, left = (
                plus(old.now.move, length, direction),
                plus(old.now.residual, length, image),
            )
            new = self._judged(move, left, old.now.floor, first.floor)
            return _Search(
                now=new,
                plain=select(old.steps < PLAIN_STEPS, new, old.plain),
                direction=direction,
                image=image,
                energy=jnp.where(is_plain, 0, energy),
                is_definite=(old.steps > 0) | (step.definite & all_finite(step.dx)),
                steps=old.steps + 1,
            )

        def goes_on(now: _Search) -> Array:
            return now.is_definite & ~now.now.is_solved & (now.steps < jnp.where(is_quick, 1, most))

        energy = scalar(0, first.move.x)
        start = _Search(
            first, first, first.move, first.move, energy, jnp.asarray(True), jnp.int32(0)
        )
        return while_loop(goes_on, iterate, start)

    def _size(self, residual: Point, limit: Point) -> Array:
        in_x = jnp.where(self.active.is_held, 0, residual.x / limit.x)
        return largest(finite_or_zero(in_x), finite_or_zero(residual.y / limit.y))

    def _judged(self, move: Point, left: Point, floor: Point, terms: Point) -> Iterate:
        here, is_held, rounding = self.here, self.active.is_held, ROUNDING * epsilon(move.x)
        in_x = here.column_sizes(move.y) + (0 if self.true_product else here.hessian_sizes(move.x))
        own = Point(rounding * in_x, rounding * here.row_sizes(move.x))
        # A trace of each stays, or an entry that should be zero would have to be so exactly.
        floor = jax.tree.map(
            lambda old, new: jnp.maximum(old, epsilon(new) ** 0.5 * new), floor, own
        )
        limit = jax.tree.map(jnp.maximum, floor, own)
        # Small violations add up along a chain, so they must also be such as no move can lower.
        is_least = jnp.abs(here.vjp(left.y)) <= ORTHOGONAL * here.column_sizes(limit.y)
        are_rows_met = jnp.all(jnp.abs(left.y) <= limit.y) & jnp.all(is_held | is_least)
        is_solved = are_rows_met & jnp.all(is_held | (jnp.abs(left.x) <= limit.x))
        # A move that was once huge has left its own rounding in the residual.
        is_solved &= largest(floor.x) <= largest(terms.x, own.x)
        left = Point(left.x, jnp.where(are_rows_met, 0, left.y))
        return Iterate(
            move, left, floor, limit, are_rows_met, is_solved & all_finite(move.x, move.y)
        )


def plus(a: Point, factor: Array | float, b: Point) -> Point:
    return Point(a.x + factor * b.x, a.y + factor * b.y)


def _dot(a: Point, b: Point) -> Array:
    return jnp.sum(a.x * b.x) + jnp.sum(a.y * b.y)
