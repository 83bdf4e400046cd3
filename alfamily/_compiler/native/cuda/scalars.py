"""Instructions for a GPU's threads, each of which has one lane of a vector: that of `%lane`."""

import numpy as np

from ..graph import Node
from ..instructions import Instructions

_SHORT = ("expf", "exp2f", "logf", "log2f", "tanhf")  # the other functions are worth a call

# A GPU's own division branches, and is slow on a zero or an infinity. This has no branch, and
# quotients by one divisor share their first lines. The divisor is brought to where its reciprocal
# is a normal number. One step of Newton's method then leaves the quotient correctly rounded, with
# rare exceptions; near the ends of float32's range it may be two units out. That step gives NaN
# only where the first quotient was zero, infinite or NaN, and so needed none.
_QUOTIENT = """
declare float @llvm.fma.f32(float, float, float)
declare float @llvm.copysign.f32(float, float)
define internal float @quotient(float %dividend, float %divisor) alwaysinline nounwind {
  %size = call float @llvm.fabs.f32(float %divisor)
  %is_tiny = fcmp olt float %size, 0x3810000000000000 ; 2^-126
  %is_huge = fcmp ogt float %size, 0x47D0000000000000 ; 2^126
  %down = select i1 %is_huge, float 0.25, float 1.0
  %scale = select i1 %is_tiny, float 16777216.0, float %down
  %b = fmul float %divisor, %scale
  %minus_b = fneg float %b
  %inverse = call float @rough_reciprocal(float %b)
  %a = fmul float %dividend, %scale
  %first = fmul float %a, %inverse
  %rest = call float @llvm.fma.f32(float %minus_b, float %first, float %a)
  %second = call float @llvm.fma.f32(float %rest, float %inverse, float %first)
  %signed = call float @llvm.copysign.f32(float %second, float %first)
  %is_nan = fcmp uno float %second, 0.0
  %found = select i1 %is_nan, float %first, float %signed
  ret float %found
}"""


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

    def compute(self, name: str, node: Node, given: list[str]) -> str:
        if node.dtype == np.float32 and node.operation in ("max", "min"):  # NaN if either is
            return self._intrinsic(name, f"{node.operation}imum", node.dtype, given)
        if node.dtype == np.float32 and node.operation == "div":
            self.declarations["llvm.fabs.f32"] = "declare float @llvm.fabs.f32(float)"
            self.declarations["quotient"] = _QUOTIENT
            return self._call(name, "quotient", node.dtype, given)
        return super().compute(name, node, given)

    def libm(self, operation: str, dtype: np.dtype, count: int) -> str:
        """NVIDIA's libdevice has them all, and would have each inlined wherever it is called."""
        own, scalar = operation + "f" * (dtype.itemsize == 4), self.scalar(dtype)
        given = ", ".join(f"{scalar} %a{k}" for k in range(count))
        self.from_libm.add(own)
        self.declarations[own] = "\n".join([
            f"declare {scalar} @__nv_{own}({given})",
            f"define internal {scalar} @each.{own}({given}) {'noinline' * (own not in _SHORT)} {{",
            f"%found = call {scalar} @__nv_{own}({given})\nret {scalar} %found\n}}",
        ])  # fmt: skip
        return f"each.{own}"

    def _in_own_lane(self, name: str, dtype: np.dtype, cell: str) -> str:
        return f"{name} = getelementptr {self.scalar(dtype)}, ptr {cell}, i64 {self.own_lanes()[0]}"
