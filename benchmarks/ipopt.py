"""IPOPT as a peer, with exact jit-compiled derivatives and tolerances tighter than the judge's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .problem import Problem

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "bound_relax_factor": 1e-11,
}


class Ipopt:
    """Compiles for one problem. `solve` takes it, or one that differs only in its values."""

    def __init__(self, problem: Problem, sparse: bool = False) -> None:
        def rows(x: Any, *args: Any) -> jax.Array:
            return jnp.concatenate([problem.g(x, *args), problem.h(x, *args)])

        def lagrangian(x: Any, y: Any, weight: Any, *args: Any) -> jax.Array:
            return weight * problem.f(x, *args) + y @ rows(x, *args)

        derive = _sparse if sparse else _dense
        self.places, second = derive(rows, lagrangian, problem.x0, sum(problem.row_counts))
        self.functions = [jax.jit(fn) for fn in (problem.f, jax.grad(problem.f), rows, *second)]

    def solve(self, problem: Problem) -> tuple[np.ndarray, np.ndarray, bool]:
        """The point, the multipliers of g and h, and whether IPOPT claims success."""
        import ipyopt

        def writing(function: Callable) -> Callable:
            def write(*given: Any) -> np.ndarray:
                given[-1][:] = function(*given[:-1], *problem.args)
                return given[-1]

            return write

        (n_ineq, n_eq), (f, *others) = problem.row_counts, self.functions
        y = np.zeros(n_ineq + n_eq)
        nlp = ipyopt.Problem(
            problem.x0.size, problem.lower, problem.upper,
            y.size, np.r_[np.full(n_ineq, -np.inf), np.zeros(n_eq)], np.zeros(y.size), *self.places,
            lambda x: float(f(x, *problem.args)), *map(writing, others), ipopt_options=OPTIONS,
        )  # fmt: skip
        x, _, status = nlp.solve(np.array(problem.x0), mult_g=y)
        return x, y, status in (0, 1)


def _dense(rows: Callable, lagrangian: Callable, x0: np.ndarray, m: int) -> tuple[tuple, tuple]:
    triangle = np.tril_indices(x0.size)
    places = tuple(index.ravel() for index in np.indices((m, x0.size))), triangle
    return places, (
        lambda *a: jax.jacfwd(rows)(*a).ravel(),
        lambda *a: jax.hessian(lagrangian)(*a)[triangle],
    )


def _sparse(rows: Callable, lagrangian: Callable, x0: np.ndarray, m: int) -> tuple[tuple, tuple]:
    import asdex

    jacobian = jax.jit(asdex.jacobian(rows, x0))
    hessian = jax.jit(asdex.hessian(lagrangian, x0, np.ones(m), 1.0))
    in_jacobian, in_hessian = (
        np.array(jacobian(x0).indices),
        np.array(hessian(x0, np.ones(m), 1.0).indices),
    )
    lower = in_hessian[:, 0] >= in_hessian[:, 1]
    places = tuple(in_jacobian.T), tuple(in_hessian[lower].T)
    return places, (lambda x: jacobian(x).data, lambda *a: hessian(*a).data[lower])
