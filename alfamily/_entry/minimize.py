"""One solve."""

from collections.abc import Callable, Sequence
from typing import Any

from .._methods.interface import Method
from .._problem.bounds import flat_limits, sides
from .._problem.layout import as_variables, flatten, namespace
from .._problem.semi_infinite import SemiInfinite, as_constraints
from .._problem.tracing.functions import Statement
from .._problem.tracing.trace import trace
from .._results.assembly import completed
from .._results.solution import Solution
from .._solve.history import Watcher, print_row
from .attempts import one
from .call import Call, as_args, cold_start, start_clock
from .warm_start import resumed


def minimize(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: Any = None,
    semi_infinite: SemiInfinite | Sequence[SemiInfinite] | None = None,
    args: Any = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: int = 1000,
    warm_start: Solution | None = None,
    linear_algebra: str = "auto",
    history: bool = False,
    verbose: bool | Watcher = False,
    compile: str = "auto",
    max_seconds: float | None = None,
    hessian: str = "auto",
) -> Solution:
    """Find a local minimum of `f(x)` with `ineq(x) <= 0`, `eq(x) = 0` and x within bounds.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. It solves the functions as they are at
    the call. A malformed problem raises; a numerical failure returns the best point.

    Args:
        f: The objective, called as `f(x, *args)`. It returns a scalar, or `Values`.
        x0: The start: an array, a list of numbers, or any pytree. Its dtype is that of the solve.
        ineq: Called as `ineq(x, *args)`. Every entry of the pytree that it returns must be <= 0.
        eq: Likewise, and every entry must be 0.
        bounds: `(lower, upper)`, each `None`, a scalar, or a pytree that broadcasts to `x0`.
            The functions are never evaluated outside them.
        semi_infinite: Constraints that hold for every `t` in a box.
        args: Further arguments for all the functions. Their arrays and floats may change from
            call to call without a new compilation.
        method: The algorithm. The default is `PrimalDual()`.
        tol: The tolerance of the stopping test: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most steps to take.
        warm_start: The solution of a similar problem. Its point replaces the values of `x0`, and
            its multipliers are used too.
        linear_algebra: `"auto"`, `"dense"`, `"sparse"` or `"matrix_free"`.
        history: Whether to record each step in `solution.history`.
        verbose: Whether to print a line for each step. Or a function `(step, entry)` to call
            instead, with one entry of a `History` whose x is flat. If it returns true, the solve
            stops.
        compile: What XLA compiles. With `"functions"` it is only yours, and the solver steps on
            the host: an answer at once. With `"all"` it is the whole solve: seconds for the first
            call, and the fastest after it. `"auto"` starts with the one and moves to the other
            once that pays.
        max_seconds: End with the best point so far once this time has passed since the call.
        hessian: `"exact"` for second derivatives by autodiff, or `"bfgs"` for a quasi-Newton model.
            `"auto"` takes exact ones where the functions have them, and they pay.

    Returns:
        The solution. Check its `success`.

    Example:
        ```python
        import jax.numpy as jnp
        import alfamily as al

        solution = al.minimize(lambda x: jnp.sum(x), [1.0, 0.0], ineq=lambda x: x @ x - 2)
        assert solution.success and jnp.allclose(solution.x, -1, atol=1e-3)
        ```
    """
    clock = start_clock(compile, max_seconds)
    layout, variables, constants, dtype = as_variables(x0, "x0")
    limits = flat_limits(*sides(bounds), layout, dtype)
    statement = Statement(f, ineq, eq, as_constraints(semi_infinite), as_args(args), constants)
    functions, data = trace(statement, layout, dtype)
    if warm_start is None:
        origin = cold_start(functions, flatten(variables, dtype, namespace(variables)))
    else:
        origin = resumed(warm_start, functions, statement.semi_infinite)
    watcher = verbose if callable(verbose) else print_row if verbose else None
    call = Call(
        functions,
        data,
        limits,
        origin,
        method,
        linear_algebra,
        hessian,
        tol,
        max_steps,
        history,
        watcher,
    )
    return completed(one(call, compile, clock), functions, constants)
