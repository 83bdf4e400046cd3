"""Choose between exact second derivatives and a quasi-Newton model."""

from typing import Any

from .._linalg.choice import ALWAYS_DENSE, DENSE_IF_NOT_SPARSE
from .._problem.tracing.functions import TracedFunctions
from .._solve.semi_infinite import nodes

CHOICES = ("auto", "exact", "bfgs")
# A dense Hessian takes a pass for each variable. It is dear if those passes compute this many
# entries, this many for each variable in one pass, and outnumber the Jacobian's by this factor.
DEAR_IN_ALL, DEAR_FOR_EACH, MORE_PASSES = 1e8, 2000, 4
LONG = 1000  # operations; the Hessian of so many takes longer to compile than it saves in steps


def is_exact(functions: TracedFunctions, hessian: Any, method_can_use_it: bool) -> bool:
    if not isinstance(hessian, str) or hessian not in CHOICES:
        raise ValueError(f"hessian must be one of {CHOICES}, but is {hessian!r}.")
    parts = functions.parts.all
    if hessian == "bfgs" or not method_can_use_it:
        return False
    if hessian == "auto":
        is_simulation = any(part.is_simulation for part in parts)
        return not is_simulation and not _is_dear(functions) and functions.has_second
    for part in parts:
        if not part.has_second:
            raise ValueError(
                f'hessian="exact" needs forward mode over the gradient, which {part.name} does not '
                'allow. Give hessian="auto" or "bfgs".'
            )
    return True


def _is_dear(functions: TracedFunctions) -> bool:
    n, work = functions.x_layout.size, functions.work
    if functions.operation_count >= LONG and n <= ALWAYS_DENSE:
        return True
    is_costly = n * work >= DEAR_IN_ALL and work >= DEAR_FOR_EACH * n
    return is_costly and MORE_PASSES * (nodes.row_count(functions) + 1) <= n <= DENSE_IF_NOT_SPARSE
