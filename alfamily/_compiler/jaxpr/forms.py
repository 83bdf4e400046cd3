"""The forms of JAX's operations that our own rules know: their parameters, and their dtypes.

Every back end asks here before it looks for a rule. Whatever a later JAX adds is then left to XLA,
and is never ignored. A rule may still decline a form that is known.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from .walk import aval

# The parameters that an operation's rules read, or that the shape and dtype of its result show.
_READ = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type convert_element_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "call_hi_primitive": "_prim",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conj": "input_dtype",
    "conv_general_dilated": """window_strides padding lhs_dilation rhs_dilation dimension_numbers
        feature_group_count batch_group_count preferred_element_type""",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty empty2": "shape dtype memory_space",
    "fft": "fft_type fft_lengths",
    "gather": "dimension_numbers slice_sizes fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "lu_pivots_to_permutation": "permutation_size",
    "mul": "out_dtype",
    "name": "name",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
    "reduce_precision": "exponent_bits mantissa_bits",
    "reduce_window_sum": "window_dimensions window_strides padding base_dilation window_dilation",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "reshape": "new_sizes dimensions",
    "reshard": "dst_sharding concrete_mesh reduction_order",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out linear _split_transpose",
    "scatter": "dimension_numbers",
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": "dimension_numbers update_jaxpr",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension num_keys",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "top_k": "k axis",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_PARAMETERS = {name: own.split() for names, own in _READ.items() for name in names.split()}
# These change how XLA computes, or what it may assume, but not the result.
_HINTS = "indices_are_sorted is_stable out_sharding sharding unique_indices unroll weak_type"
_MODES = lax.GatherScatterMode
_ALLOWED: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(_HINTS.split(), lambda _: True),
    "accuracy": lambda given: given is None or isinstance(given, lax.AccuracyMode),
    "mode": lambda given: given in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
    "precision": lambda given: given is None or isinstance(given, tuple),  # not an algorithm
    "update_consts": lambda given: not given,
    "update_jaxpr": lambda given: given is None,
}
# On booleans, XLA takes a sum for `or` and a product for `and`.
_ARITHMETIC = """add add_any cumprod cumsum dot_general mul reduce_prod reduce_sum scatter-add
    scatter-mul scatter-sub""".split()


def is_known(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    read = _PARAMETERS.get(name, ())
    return _has_known_dtypes(equation) and all(
        key in read or (key in _ALLOWED and _ALLOWED[key](value))
        for key, value in equation.params.items()
    )


def _has_known_dtypes(equation: JaxprEqn) -> bool:
    if (name := equation.primitive.name) not in _ARITHMETIC:
        return True
    result, operands = aval(equation.outvars[0]).dtype, [aval(v).dtype for v in equation.invars]
    if name == "mul" and any(each != result for each in operands):
        return False
    return jnp.bool_ not in (result, operands[0], operands[-1])
