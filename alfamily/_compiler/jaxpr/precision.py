"""The precision that matrix products and convolutions ask for, which is fixed as they are traced.

By default a GPU rounds their float32 factors to ten bits. That is coarser than the default `tol`.
The solver's own code also needs JAX's standard promotion of dtypes, whatever the user has set.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision(unless_chosen: bool = False) -> Iterator[None]:
    """It is a decorator too. `unless_chosen` leaves the user's own settings in force."""
    chosen = jax.default_matmul_precision.value if unless_chosen else None
    promotion = jax.numpy_dtype_promotion.value if unless_chosen else "standard"
    with jax.default_matmul_precision(chosen or "highest"), jax.numpy_dtype_promotion(promotion):
        yield
