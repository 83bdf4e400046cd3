"""Let `flax.serialization` pass over a part of the state that holds no arrays."""

import functools
from contextlib import suppress
from importlib import import_module


@functools.cache
def skip_in_flax(static: type) -> None:
    """Flax keeps a list of types of its own, apart from JAX's. Without Flax this does nothing."""
    with suppress(ImportError, AttributeError):  # the second is a Flax too old for this JAX
        import_module("flax.serialization").register_serialization_state(
            static, lambda _: {}, lambda target, _: target
        )
