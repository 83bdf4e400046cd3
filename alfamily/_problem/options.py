"""Checks of the options that users give, with one wording for all."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.core
import numpy as np


def require_positive(name: str, value: Any, above: float = 0) -> None:
    """Traced values pass, since they cannot be looked at."""
    if isinstance(value, jax.core.Tracer):
        return
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and above < value < math.inf):
        expected = "a positive number" if above == 0 else f"a number above {above:g}"
        raise ValueError(f"{name} must be {expected}, but is {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


def named_function(name: str, choice: Any, known: Mapping[str, Callable]) -> Callable:
    """The function that an option gives, either by name or as itself."""
    if callable(choice):
        return choice
    if isinstance(choice, str) and choice in known:
        return known[choice]
    names = ", ".join(map(repr, known))
    raise ValueError(f"{name} must be one of {names} or a JAX function, but is {choice!r}.")
