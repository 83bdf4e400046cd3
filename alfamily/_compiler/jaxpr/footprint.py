"""How much memory a traced program needs."""

from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from .walk import aval, needed


def peak_bytes(jaxpr: Any) -> int:
    """The most that its results take at one time, if none is fused away. Arguments do not count."""
    equations = needed(jaxpr)
    readers = [*(equation.invars for equation in equations), jaxpr.outvars]
    last_use = {v: k for k, own in enumerate(readers) for v in own if not isinstance(v, Literal)}
    freed, live, peak = [0] * len(readers), 0, 0
    for k, equation in enumerate(equations):
        for result in equation.outvars:
            live += (size := _bytes(aval(result)))
            freed[last_use.get(result, k)] += size
        inside = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak, live = max(peak, live + inside), live - freed[k]
    return peak


def _bytes(array: Any) -> int:
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0
