"""What is known of an array before any call: its sets, and its numbers if they never change."""

from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from ..core.interface import is_plain
from .sets import FIXED, ID


class Value:
    """An array of which only the sets are known."""

    numbers: Any = None
    is_rounded = False

    def __init__(self, ids: np.ndarray, dtype: Any) -> None:
        self.ids, self.shape, self.dtype = ids, ids.shape, dtype

    @cached_property
    def varies(self) -> bool:
        return self.numbers is None and bool(self.ids.max(initial=FIXED) > FIXED)

    def at(self, index: int) -> "Value":
        return Value(self.ids[index, ...], self.dtype)


class Constant(Value):
    """If it `is_rounded`, XLA may compute other last digits, so no choice may rest on them."""

    def __init__(self, numbers: np.ndarray | Array, is_rounded: bool = False) -> None:
        self.numbers = np.asarray(numbers) if is_plain(numbers.dtype) else numbers
        self.shape, self.dtype, self.is_rounded = numbers.shape, numbers.dtype, is_rounded

    @cached_property
    def ids(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        return np.asarray(self.numbers != 0, ID) if is_plain(self.dtype) else unknown(self).ids

    def at(self, index: int) -> "Constant":
        return Constant(self.numbers[index, ...], self.is_rounded)


def unknown(like: Any) -> Value:
    return Value(np.broadcast_to(ID(FIXED), like.shape), like.dtype)


def stacked(parts: list, like: Any) -> Value:
    if parts and all(isinstance(a.numbers, np.ndarray) for a in parts):
        return Constant(np.stack([a.numbers for a in parts]), any(a.is_rounded for a in parts))
    return Value(np.array([a.ids for a in parts], ID).reshape(like.shape), like.dtype)
