"""Each entrywise operation in LLVM's language, on a vector: the lanes, or the cells of a chunk.

A target says how it holds a vector, how it reads and writes one, and where it has the functions of
the C library. A truth value is an integer of all ones or all zeros, as a CPU's comparisons give it.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..core.interface import BOOL, COMPARISONS, LIBM
from .graph import Graph, Node

_FLOATS = {4: "float", 8: "double"}
_OF_FLOATS = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", **{name: name for name in "ceil floor round roundeven sqrt".split()}}


class Instructions(ABC):
    """Its methods give lines that define `%name`, and may define names that start with it."""

    def __init__(
        self, width: int, truth_bytes: int, declarations: dict[str, str], from_libm: set[str]
    ) -> None:
        """The last two get the functions that the lines call, and those of the C library."""
        self.width, self.truth_bytes = width, truth_bytes
        self.flags = self.holding("i1")
        self.declarations, self.from_libm = declarations, from_libm

    @abstractmethod
    def holding(self, scalar: str) -> str:
        """The type of a vector of such numbers."""

    @abstractmethod
    def filled(self, scalar: str, number: str) -> str:
        """The constant vector that has this number everywhere."""

    @abstractmethod
    def own_lanes(self) -> list[str]:
        """The numbers of the lanes that one instruction takes, as 64-bit integers."""

    @abstractmethod
    def load(self, name: str, dtype: np.dtype, place: str, repeats: bool = False) -> str:
        """If it `repeats`, one number fills the vector."""

    @abstractmethod
    def store(self, name: str, dtype: np.dtype, place: str, is_masked: bool = False) -> str:
        """If it `is_masked`, the value is a choice between a new one and the one that is there."""

    @abstractmethod
    def libm(self, operation: str, dtype: np.dtype, count: int) -> str:
        """Declare that function of so many vectors, and give its name."""

    def size(self, dtype: np.dtype) -> int:
        """The bytes of one lane's number."""
        return self.truth_bytes if dtype == BOOL else dtype.itemsize

    def scalar(self, dtype: np.dtype) -> str:
        return _FLOATS[dtype.itemsize] if dtype.kind == "f" else f"i{8 * self.size(dtype)}"

    def vector(self, dtype: np.dtype) -> str:
        return self.holding(self.scalar(dtype))

    def constant(self, node: Node) -> str:
        if node.dtype.kind == "f":
            text = f"0x{np.float64(node.value).view(np.uint64):016X}"
        else:
            text = -int(node.value) if node.dtype == BOOL else int(node.value)
        return self.filled(self.scalar(node.dtype), str(text))

    def select(self, name: str, dtype: np.dtype, which: str, yes: str, no: str) -> str:
        vector = self.vector(dtype)
        return (
            f"{name}.c = icmp slt {self.vector(BOOL)} {which}, zeroinitializer\n"
            f"{name} = select {self.flags} {name}.c, {vector} {yes}, {vector} {no}"
        )

    def shuffle(self, name: str, dtype: np.dtype, given: str, places: list[int]) -> str:
        vector, listed = self.vector(dtype), ", ".join(f"i32 {place}" for place in places)
        mask = f"<{len(places)} x i32> <{listed}>"
        return f"{name} = shufflevector {vector} {given}, {vector} poison, {mask}"

    def any_of(self, name: str, truths: str) -> str:
        """Of a whole cell's worth."""
        return (
            f"{name}.f = icmp slt {self._cell(BOOL)} {truths}, zeroinitializer\n"
            f"{name}.b = bitcast <{self.width} x i1> {name}.f to i{self.width}\n"
            f"{name} = icmp ne i{self.width} {name}.b, 0"
        )

    def largest(self, name: str, dtype: np.dtype, integers: str) -> str:
        """Of a whole cell's worth."""
        scalar, cell = self.scalar(dtype), self._cell(dtype)
        function = f"llvm.vector.reduce.smax.v{self.width}{scalar}"
        self.declarations[function] = f"declare {scalar} @{function}({cell})"
        return f"{name} = call {scalar} @{function}({cell} {integers})"

    def load_cell(self, name: str, dtype: np.dtype, place: str) -> str:
        """All its lanes, even where an instruction takes one."""
        return f"{name} = load {self._cell(dtype)}, ptr {place}, align 4"

    def _cell(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {self.scalar(dtype)}>"

    def combine(self, name: str, operation: str, dtype: np.dtype, a: str, b: str) -> str:
        """An operation of a reduction, or a difference, on two vectors that are not nodes."""
        graph = Graph(most_operations=10)
        operands = [graph.new("port", dtype, (), graph.root) for _ in "ab"]
        is_extreme = operation in ("max", "min")
        node = (
            graph.extreme(operation, *operands) if is_extreme else graph.apply(operation, *operands)
        )
        return self.compute(name, node, [a, b])

    def larger_magnitude(self, name: str, dtype: np.dtype, magnitude: str, other: str) -> str:
        """Magnitudes are in the order of their bits, with NaN last. Integers compare the sooner."""
        bits = np.dtype(f"i{dtype.itemsize}")
        floats, integers = self.vector(dtype), self.vector(bits)
        return "\n".join([
            self._intrinsic(f"{name}.abs", "fabs", dtype, [other]),
            f"{name}.a = bitcast {floats} {magnitude} to {integers}",
            f"{name}.b = bitcast {floats} {name}.abs to {integers}",
            self._intrinsic(f"{name}.max", "smax", bits, [f"{name}.a", f"{name}.b"]),
            f"{name} = bitcast {integers} {name}.max to {floats}",
        ])  # fmt: skip

    def compute(self, name: str, node: Node, given: list[str]) -> str:
        operation, dtype = node.operation, node.operands[-1].dtype
        vector, listed = self.vector(dtype), ", ".join(given)
        if operation == "select":
            return self.select(name, dtype, *given)
        if operation == "bitcast":
            return f"{name} = bitcast {vector} {listed} to {self.vector(node.dtype)}"
        if operation == "convert":
            return self._convert(name, dtype, node.dtype, listed)
        if operation in COMPARISONS:
            return (
                f"{name}.c = {_comparison(operation, dtype)} {vector} {listed}\n"
                f"{name} = sext {self.flags} {name}.c to {self.vector(BOOL)}"
            )
        if dtype.kind != "f":
            return self._of_integers(name, operation, dtype, given)
        if operation in _OF_FLOATS or operation == "neg":
            return f"{name} = {_OF_FLOATS.get(operation, 'fneg')} {vector} {listed}"
        if operation in ("max", "min"):
            return self._extreme(name, node, *given)
        if operation in LIBM or operation == "fmod":
            return self._call(name, self.libm(operation, dtype, len(given)), dtype, given)
        return self._intrinsic(name, _INTRINSICS[operation], dtype, given)

    def _extreme(self, name: str, node: Node, a: str, b: str) -> str:
        """NaN if either is. Only `b` can be a constant."""
        vector, order = self.vector(node.dtype), "ogt" if node.operation == "max" else "olt"
        known, plain = node.operands[1].value, f"{name}.e"
        if known is not None and not np.isnan(known):
            plain = name
        lines = (
            f"{name}.c = fcmp {order} {vector} {b}, {a}\n"
            f"{plain} = select {self.flags} {name}.c, {vector} {b}, {vector} {a}"
        )
        return (
            lines
            if plain == name
            else (
                f"{lines}\n{name}.u = fcmp uno {vector} {b}, {b}\n"
                f"{name} = select {self.flags} {name}.u, {vector} {b}, {vector} {plain}"
            )
        )

    def _of_integers(self, name: str, operation: str, dtype: np.dtype, given: list[str]) -> str:
        vector, sign = self.vector(dtype), "u" if dtype.kind == "u" else "s"
        if operation in ("max", "min"):
            return self._intrinsic(name, sign + operation, dtype, given)
        if operation == "neg":
            return f"{name} = sub {vector} zeroinitializer, {given[0]}"
        if operation == "abs":
            larger = self._intrinsic(name, "smax", dtype, [given[0], f"{name}.n"])
            return f"{name}.n = sub {vector} zeroinitializer, {given[0]}\n{larger}"
        renamed = {"div": f"{sign}div", "rem": f"{sign}rem", "shift_right": "lshr"}
        return f"{name} = {renamed.get(operation, operation)} {vector} {', '.join(given)}"

    def _convert(self, name: str, old: np.dtype, new: np.dtype, given: str) -> str:
        source, target, widens = self.vector(old), self.vector(new), new.itemsize > old.itemsize
        if old.kind == "f" and new.kind != "f":
            kind = "fptoui" if new.kind == "u" else "fptosi"
            function = f"llvm.{kind}.sat.{self._suffix(new)}.{self._suffix(old)}"
            self.declarations[function] = f"declare {target} @{function}({source})"
            return f"{name} = call {target} @{function}({source} {given})"
        if new.kind == "f":
            cast = {"i": "sitofp", "u": "uitofp", "f": "fpext" if widens else "fptrunc"}[old.kind]
        elif widens:
            cast = "zext" if old.kind == "u" else "sext"
        else:
            cast = "bitcast" if new.itemsize == old.itemsize else "trunc"
        return f"{name} = {cast} {source} {given} to {target}"

    def _suffix(self, dtype: np.dtype) -> str:
        scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return scalar if self.flags == "i1" else f"v{self.width}{scalar}"

    def _intrinsic(self, name: str, operation: str, dtype: np.dtype, given: list[str]) -> str:
        function, vector = f"llvm.{operation}.{self._suffix(dtype)}", self.vector(dtype)
        types = ", ".join([vector] * len(given))
        self.declarations[function] = f"declare {vector} @{function}({types})"
        return self._call(name, function, dtype, given)

    def _call(self, name: str, function: str, dtype: np.dtype, given: list[str]) -> str:
        vector = self.vector(dtype)
        return f"{name} = call {vector} @{function}({', '.join(f'{vector} {a}' for a in given)})"


def _comparison(operation: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "fcmp une" if operation == "ne" else f"fcmp o{operation}"
    if operation in ("eq", "ne"):
        return f"icmp {operation}"
    return f"icmp {'s' if dtype.kind == 'i' else 'u'}{operation}"
