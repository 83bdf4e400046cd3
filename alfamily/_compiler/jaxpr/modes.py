"""Which modes of autodiff a function allows, and how to make up for a lack of reverse mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from .origin import is_jaxs_own
from .precision import full_precision
from .walk import aval, every_equation

# These have derivatives of every order in both modes. Any other operation is put to the test.
_PLAIN = frozenset(
    """abs acos acosh add add_any asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil cholesky clamp closed_call complex concatenate cond conj conv_general_dilated
    convert_element_type copy cos cosh cumprod cumsum digamma div dot_general
    dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2 expm1 fft floor gather imag
    integer_pow iota jit lgamma log log1p log2 logistic lu max min mul neg one_minus_square pad
    polynomial pow real reduce_max reduce_min reduce_prod reduce_sum rem reshape rev round rsqrt
    scan scatter scatter-add select_n sign sin sinh slice sort split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose triangular_solve unstack""".split()
)


def is_plain(jaxpr: Any) -> bool:
    """Whether every mode is sure to work, which saves tracing them to find out."""

    def is_known(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        if name == "custom_linear_solve":
            return equation.params["jaxprs"].transpose_solve is not None
        is_exact = not any(is_inexact(aval(v)) for v in equation.outvars)
        return name in _PLAIN or is_exact or (name == "custom_jvp_call" and is_jaxs_own(equation))

    return all(map(is_known, every_equation(jaxpr)))


def is_inexact(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact)


def in_reverse(function: Callable) -> Callable:
    """Each of these turns a function of `(x, *rest)` into one that takes its derivative in x."""

    def pulled_back(x: Any, *rest: Any) -> Any:
        values, pullback = jax.vjp(lambda x: function(x, *rest), x)
        return values, pullback(values)

    return pulled_back


def in_forward(function: Callable) -> Callable:
    return lambda x, *rest: jax.jvp(lambda x: function(x, *rest), (x,), (x,))


@full_precision()
def obstacle(derivative: Callable, shapes: tuple) -> Exception | None:
    """What stops a derivative from being taken, if anything does."""
    try:
        program = jax.make_jaxpr(derivative)(*shapes)
    except Exception as error:  # each missing rule has its own kind of error
        return error
    # JAX traces forward mode through a `custom_vjp`, and refuses only when it compiles.
    if any(each.primitive.name == "custom_lin" for each in every_equation(program.jaxpr)):
        return TypeError("a jax.custom_vjp has no forward mode")
    return None


def _varies(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def by_forward_passes(function: Callable) -> Callable:
    """The function of arrays, with every mode at every order, if it has forward mode.

    Its derivative is the whole Jacobian, from one pass for each entry that varies.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        varied = tuple(_varied(tangents))

        def twice(*given: Array) -> tuple[list, Any]:
            values = function(*given)
            return list(filter(is_inexact, jax.tree.leaves(values))), values

        jacobians, values = by_forward_passes(jax.jacfwd(twice, varied, has_aux=True))(*primals)
        remaining = iter(jacobians)

        def change(value: Array) -> Any:
            if not is_inexact(value):
                return np.zeros(value.shape, jax.dtypes.float0)
            blocks = zip(next(remaining), (tangents[k] for k in varied), strict=True)
            parts = (jnp.tensordot(a, t, t.ndim, precision="highest") for a, t in blocks)
            return sum(parts, jnp.zeros_like(value)).astype(value.dtype)

        return values, jax.tree.map(change, values)

    wrapped = jax.custom_jvp(lambda *given: function(*given))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def jvp_in(function: Callable, primals: tuple, varied: dict[int, Array]) -> tuple[Any, Any]:
    """In only those arguments that have a tangent in `varied`, which is keyed by their places."""

    def of_varied(own: dict) -> Any:
        return function(*(own.get(k, a) for k, a in enumerate(primals)))

    return jax.jvp(of_varied, ({k: primals[k] for k in varied},), (varied,))


def _varied(tangents: tuple) -> dict[int, Array]:
    return {k: t for k, t in enumerate(tangents) if _varies(t)}


def differentiated_as(function: Callable, stand_in: Callable) -> Callable:
    """The function of arrays. `stand_in` computes the same, and is traced only for a derivative."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, t: jvp_in(stand_in, primals, _varied(t)), symbolic_zeros=True)
    return wrapped


def keeping_nothing(function: Callable) -> Callable:
    """The function of arrays. A derivative keeps only its arguments, and computes the rest anew.

    `jax.checkpoint` alone does that for first derivatives only.
    """
    change = jax.checkpoint(lambda *given: jvp_in(function, *given)[1], prevent_cse=False)

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        return wrapped(*primals), change(primals, _varied(tangents))

    wrapped = jax.custom_jvp(lambda *given: function(*given))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def nan_unless_zero(is_known: Array, t: Array) -> Array:
    """A linear map of t, and its own transpose: zero where all is known, and NaN elsewhere.

    It still takes zero to zero, so that `jnp.where(solution.success, ...)` masks a failure.
    """

    def solve(_: Callable, t: Array) -> Array:
        return jnp.where(~is_known & (t != 0), jnp.nan, 0).astype(t.dtype)

    return lax.custom_linear_solve(lambda t: t, t, solve, symmetric=True)


def with_nan_slopes(function: Callable) -> Callable:
    @jax.custom_jvp
    def spoiled(value: Array, x: Array) -> Array:
        return value

    @spoiled.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        no = jnp.asarray(False)
        change = jnp.broadcast_to(jnp.sum(nan_unless_zero(no, tangents[1])), primals[0].shape)
        return primals[0], nan_unless_zero(no, change)

    def call(x: Array, *rest: Array) -> list[Array]:
        values = function(*lax.stop_gradient((x, *rest)))
        return [spoiled(a, x.astype(a.dtype)) if is_inexact(a) else a for a in values]

    return call
