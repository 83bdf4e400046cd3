"""One solve."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._drivers import compiler
from .._drivers.model import Inputs, Model, Options, as_args, model_of
from .._evaluation.tracing import Statement
from .._methods.interface import Method
from .._problem.bounds import flat_limits, sides
from .._problem.layout import as_variables, flatten, strongly_typed
from .._problem.problem import Point
from .._problem.semi_infinite import SemiInfinite, as_constraints
from .._results.assembly import assemble, with_constants
from .._results.solution import Solution
from .._solve import rounds
from .._solve.history import Watcher, print_row
from . import warm_start as warm_starts

# The entries in the largest array, up to which a solve spends little time in compiled arithmetic.
LIGHT = 200
LIGHT_SPARSE = 100_000
LIGHT_IF_LONG = 10_000
LONG_PROGRAM = 500  # operations, as a Python loop leaves; optimising them takes a minute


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
) -> Solution:
    """Find a local minimum of `f(x)` with `ineq(x) <= 0`, `eq(x) = 0` and x within bounds.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. Outside `jit` it compiles once for the same
    functions and shapes. A malformed problem raises; a numerical failure returns the best point.

    Args:
        f: The objective, called as `f(x, *args)`. It returns a scalar.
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
    layout, variables, constants, dtype = as_variables(x0, "x0")
    limits = flat_limits(*sides(bounds), layout, dtype)
    statement = Statement(f, ineq, eq, as_constraints(semi_infinite), as_args(args), constants)
    model, data = model_of(statement, layout, dtype)
    options, inputs = model.configure(data, limits, method, linear_algebra, tol, max_steps)
    watcher = verbose if callable(verbose) else print_row if verbose else None
    if history or watcher:
        options = options._replace(history_length=(max_steps + 1) * bool(history), watcher=watcher)
    if warm_start is None:
        start = [
            strongly_typed(a) if isinstance(a, jax.Array) else np.asarray(a, dtype)
            for a in variables
        ]
    else:
        start = warm_starts.read(warm_start, model)
    kernel = model.kernel(_solve, options, flags=_flags(model, options))
    return with_constants(kernel(inputs, start), model, constants)


def _flags(model: Model, options: Options) -> compiler.Flags:
    if not compiler.is_outermost():
        return ()
    n = model.functions.x_layout.size
    largest = max(n, model.row_count, model.functions.largest_array)
    if options.algebra.name == "sparse":
        is_light = largest <= LIGHT_SPARSE
    else:
        is_long = model.functions.operation_count > LONG_PROGRAM
        is_light = n * largest <= (LIGHT_IF_LONG if is_long else LIGHT)
    return compiler.ONE_LIGHT_SOLVE if is_light else compiler.ONE_SOLVE


def _solve(model: Model, options: Options, inputs: Inputs, start: Any) -> Solution:
    frozen, start = jax.lax.stop_gradient((inputs, start))
    job = model.job(options, frozen)
    warm = isinstance(start, warm_starts.WarmStart)
    if warm:
        job, point = warm_starts.resume(start, model, job)
    else:
        dtype = model.functions.dtype
        point = Point(flatten(start, dtype), jnp.zeros(job.problem.n_rows, dtype))
    attempt = rounds.solve(job, point, warm)
    return assemble(model, job, inputs, attempt.outcome, attempt.tally)
