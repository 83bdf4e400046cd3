"""Instructions for a GPU's threads, each of which has one lane of a vector: that of `%lane`."""

import numpy as np

from ..instructions import Instructions


class Scalars(Instructions):
    def holding(self, scalar: str) -> str:
        return scalar

    def filled(self, scalar: str, number: str) -> str:
        return number

    def own_lanes(self) -> list[str]:
        return ["%lane" if self.width > 1 else "0"]

    def load(self, name: str, dtype: np.dtype, place: str, repeats: bool = False) -> str:
        own = self._in_own_lane(f"{name}.from", dtype, place)
        return f"{own}\n{name} = load {self.scalar(dtype)}, ptr {name}.from"

    def store(self, name: str, dtype: np.dtype, place: str, is_masked: bool = False) -> str:
        own = self._in_own_lane(f"{place}.to", dtype, place)
        return f"{own}\nstore {self.scalar(dtype)} {name}, ptr {place}.to"

    def libm(self, operation: str, dtype: np.dtype, count: int) -> str:
        """NVIDIA's libdevice has them all."""
        own, scalar = operation + "f" * (dtype.itemsize == 4), self.scalar(dtype)
        self.from_libm.add(own)
        self.declarations[own] = f"declare {scalar} @__nv_{own}({', '.join([scalar] * count)})"
        return f"__nv_{own}"

    def _in_own_lane(self, name: str, dtype: np.dtype, cell: str) -> str:
        return f"{name} = getelementptr {self.scalar(dtype)}, ptr {cell}, i64 {self.own_lanes()[0]}"
