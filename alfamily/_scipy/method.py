"""The function that `scipy.optimize.minimize` calls."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._entry.minimize import minimize
from .._results.solution import Solution
from .._solve.history import History
from .constraints import Limited, read_bounds, read_constraints
from .functions import Adapter

TOL_WITH_DIFFERENCES = 1e-6
STOPPED_BY_CALLBACK = 99  # SciPy's status for it
# These tune SciPy's own algorithms, and mean nothing here.
IGNORED_OPTIONS = {
    "ftol",
    "xtol",
    "gtol",
    "eps",
    "barrier_tol",
    "iprint",
    "verbose",
    "finite_diff_rel_step",
}


def scipy_method(
    fun: Callable,
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    method: Any = None,
    **options: Any,
) -> OptimizeResult:
    """A `method=` for `scipy.optimize.minimize`. It solves in float64, whatever JAX's settings.

    A function that JAX can trace gets exact derivatives. Any other is called with NumPy arrays,
    and differentiated by its `jac` or by finite differences. `options` takes `maxiter`, `disp`,
    and `method` for one of this library's methods.

    Returns:
        An `OptimizeResult`. `status` is a `Status`. `v` has the multipliers in the form that
        `trust-constr` gives them, and `multipliers` in that of `SLSQP`.

    Example:
        ```python
        from scipy.optimize import minimize
        import alfamily as al

        at_least_one = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 1}
        result = minimize(lambda x: x @ x, [2, 0], method=al.scipy_method, constraints=at_least_one)
        assert result.success and abs(result.fun - 0.5) < 1e-7
        ```
    """
    if unknown := sorted(set(options) - IGNORED_OPTIONS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    x0 = np.atleast_1d(np.asarray(x0, float))
    lower, upper = read_bounds(bounds, x0.size)
    adapter = Adapter(x0, lower, upper)
    with jax.enable_x64(True):
        gradient = (lambda x: jac(x, *args)) if callable(jac) else None
        objective, _ = adapter.wrap(
            lambda x: fun(x, *args), gradient, _hessian_product(hess, hessp, args)
        )
        limited = read_constraints(constraints, adapter)
        watcher = _Watcher(callback)
        solution = minimize(
            objective,
            x0,
            ineq=lambda x: [c.ineq(x) for c in limited],
            eq=lambda x: [c.eq(x) for c in limited],
            bounds=None if bounds is None else (lower, upper),
            method=method,
            tol=TOL_WITH_DIFFERENCES if tol is None and adapter.uses_differences else tol,
            max_steps=1000 if maxiter is None else int(maxiter),
            verbose=False if callback is None else watcher,
            compile="functions",
        )
        result = _result(solution, limited, has_bounds=bounds is not None)
        result.jac = adapter.gradient(objective, result.x)
    if watcher.has_stopped:
        result.update(
            success=False, status=STOPPED_BY_CALLBACK, message="`callback` asked to stop."
        )
    if disp or options.get("verbose"):
        print(f"{result.message}\n    Objective: {result.fun}\n    Iterations: {result.nit}")
    return result


def _hessian_product(hess: Any, hessp: Any, args: tuple) -> Callable | None:
    if callable(hess):
        return lambda x, direction: hess(x, *args) @ direction
    return (lambda x, direction: hessp(x, direction, *args)) if callable(hessp) else None


class _Watcher:
    """Calls a SciPy callback once after each step, in the form that its signature asks for."""

    def __init__(self, callback: Any) -> None:
        self.callback, self.last_step, self.has_stopped = callback, 0, False
        try:
            self.parameters = dict(inspect.signature(callback).parameters)
        except (TypeError, ValueError):  # none was given, or a builtin with no signature
            self.parameters = {}

    def __call__(self, step: int, entry: History) -> bool:
        if step <= self.last_step:
            return False
        self.last_step, x = step, np.array(entry.x)
        state = OptimizeResult(
            x=x, fun=float(entry.fun), nit=step, constr_violation=float(entry.feasibility)
        )
        required = [
            p
            for p in self.parameters.values()
            if p.default is p.empty and p.kind is not p.VAR_KEYWORD
        ]
        try:
            if set(self.parameters) == {"intermediate_result"}:
                self.callback(intermediate_result=state)
            elif len(required) == 2:  # trust-constr's form, which returns true to stop
                self.has_stopped = bool(self.callback(x, state))
            else:
                self.callback(x)
        except StopIteration:
            self.has_stopped = True
        return self.has_stopped


def _result(solution: Solution, limited: list[Limited], has_bounds: bool) -> OptimizeResult:
    y, stats = jax.tree.map(np.asarray, (solution.multipliers, solution.stats))
    v = [c.multipliers(ineq, eq) for c, ineq, eq in zip(limited, y.ineq, y.eq, strict=True)]
    return OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(stats.steps),
        nfev=int(stats.function_evaluations),
        njev=int(stats.gradient_evaluations),
        nhev=int(stats.hessian_evaluations),
        maxcv=float(solution.residuals.feasibility),
        constr_violation=float(solution.residuals.feasibility),
        optimality=float(solution.residuals.stationarity),
        v=v + [y.upper - y.lower] * has_bounds,
        multipliers=np.concatenate([[], *(-eq for eq in y.eq), *jax.tree.leaves(y.ineq)]),
    )
