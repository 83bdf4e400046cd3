"""The function that `scipy.optimize.minimize` calls."""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._entry.minimize import minimize
from .._results.solution import Solution
from .._solve.history import History
from .constraints import Limited, as_slsqp_does, read_bounds, read_constraints
from .functions import Adapter, Function, unless_negligible
from .landing import End, land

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
    maxiter: float | None = None,
    disp: bool = False,
    method: Any = None,
    **options: Any,
) -> OptimizeResult:
    """A `method=` for `scipy.optimize.minimize`. It solves in float64, whatever JAX's settings.

    A function that returns JAX arrays gets exact derivatives. Any other is called with NumPy
    arrays, and differentiated by its `jac` or by finite differences. `options` takes `maxiter`,
    `disp`, and `method` for one of this library's methods. `fun` is what the function gives at x.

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
    adapter, max_steps = (
        Adapter(x0, lower, upper),
        1000 if maxiter is None else int(min(maxiter, sys.maxsize)),
    )
    value, gradient = _Counted(fun, args), _Counted(jac, args) if callable(jac) else None
    watcher = _Watcher(callback)

    def solve(objective: Function, limited: list[Limited]) -> OptimizeResult:
        solution = minimize(
            objective.in_jax if objective.is_traced else unless_negligible(objective.in_jax),
            x0,
            ineq=lambda x: [c.ineq(x) for c in limited],
            eq=lambda x: [c.eq(x) for c in limited],
            bounds=None if bounds is None else (lower, upper),
            method=method,
            tol=adapter.tol if tol is None else tol,
            max_steps=max_steps,
            verbose=False if callback is None else watcher,
            compile="functions",
        )
        end, steps = _end(solution, limited), int(solution.stats.steps)
        if solution.success and steps < max_steps and not watcher.has_stopped:
            landed = land(objective, limited, adapter.limits, end)
            end, steps = landed, steps + (landed is not end)
            if callback is not None:
                watcher.show(steps, end.x, end.fun, end.violation)
        result = _result(solution, end, limited, has_bounds=bounds is not None)
        result.update(nit=steps, jac=np.array(objective.jacobian(end.x))[0])
        return result

    with jax.enable_x64(True):
        while True:  # each further round has a function without one of its stand-ins
            objective = adapter.wrap(value, gradient, _hessian(hess, hessp, args))
            result = solve(objective, read_constraints(constraints, adapter))
            if watcher.has_stopped or adapter.confirms(result.x):
                break
            watcher.last_step = 0
    result.update(fun=np.asarray(value(result.x.copy()), float).item())
    if not objective.is_traced:
        result.update(nfev=value.calls, njev=gradient.calls if gradient else result.njev)
    if watcher.has_stopped:
        result.update(
            success=False, status=STOPPED_BY_CALLBACK, message="`callback` asked to stop."
        )
    if disp or options.get("verbose"):
        print(f"{result.message}\n    Objective: {result.fun}\n    Iterations: {result.nit}")
    return result


class _Counted:
    def __init__(self, function: Callable, args: tuple) -> None:
        self.function, self.args, self.calls = function, args, 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return self.function(x, *self.args)


def _hessian(hess: Any, hessp: Any, args: tuple) -> Callable | None:
    def whole(x: np.ndarray) -> Any:
        """`hess` may return a `LinearOperator` or, for one variable, a number."""
        matrix = hess(x, *args)
        return matrix @ np.eye(x.size) if np.ndim(matrix) == 2 else matrix

    if callable(hess):
        return whole
    if callable(hessp):
        return lambda x: [hessp(x.copy(), direction, *args) for direction in np.eye(x.size)]
    return None


class _Watcher:
    """Calls a SciPy callback once after each step, in the form that its signature asks for."""

    def __init__(self, callback: Any) -> None:
        self.callback, self.last_step, self.has_stopped = callback, 0, False
        try:
            self.parameters = dict(inspect.signature(callback).parameters)
        except (TypeError, ValueError):  # none was given, or a builtin with no signature
            self.parameters = {}

    def __call__(self, step: int, entry: History) -> bool:
        return self.show(step, entry.x, float(entry.fun), float(entry.feasibility))

    def show(self, step: int, x: Any, fun: float, violation: float) -> bool:
        if step <= self.last_step:
            return False
        self.last_step, x = step, np.array(x)
        state = OptimizeResult(x=x, fun=fun, nit=step, constr_violation=violation)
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


def _end(solution: Solution, limited: list[Limited]) -> End:
    y, residuals = jax.tree.map(np.asarray, solution.multipliers), solution.residuals
    v = [c.multipliers(ineq, eq) for c, ineq, eq in zip(limited, y.ineq, y.eq, strict=True)]
    figures = (solution.fun, residuals.feasibility, residuals.stationarity)
    return End(np.array(solution.x), [*v, y.upper - y.lower], *map(float, figures))


def _result(
    solution: Solution, end: End, limited: list[Limited], has_bounds: bool
) -> OptimizeResult:
    return OptimizeResult(
        x=end.x,
        fun=end.fun,
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nfev=int(solution.stats.function_evaluations),
        njev=int(solution.stats.gradient_evaluations),
        nhev=int(solution.stats.hessian_evaluations),
        maxcv=end.violation,
        constr_violation=end.violation,
        optimality=end.stationarity,
        v=end.v if has_bounds else end.v[:-1],
        multipliers=as_slsqp_does(limited, end.v),
    )
