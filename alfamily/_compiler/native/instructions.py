"""Each operation of a graph in LLVM's language, on a vector with one number for each lane.

A truth value is an integer of all ones or all zeros, as wide as the program's floats, which is how
a processor's comparisons give it.
"""

import numpy as np

from . import elementary
from .entrywise import LIBM
from .graph import BOOL, COMPARISONS, Graph, Node

_FLOATS = {4: "float", 8: "double"}
_OF_FLOATS = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", **{name: name for name in "ceil floor round roundeven sqrt".split()}}


class Instructions:
    """Its methods give lines that define `%name`, and may define names that start with it."""

    def __init__(self, width: int, truth_bytes: int) -> None:
        self.width, self.truth_bytes = width, truth_bytes
        self.flags = f"<{width} x i1>"
        self.declarations: dict[str, str] = {}
        """Of the functions that the lines so far call."""
        self.from_libm: set[str] = set()

    def size(self, dtype: np.dtype) -> int:
        """The bytes of one lane's number."""
        return self.truth_bytes if dtype == BOOL else dtype.itemsize

    def scalar(self, dtype: np.dtype) -> str:
        return _FLOATS[dtype.itemsize] if dtype.kind == "f" else f"i{8 * self.size(dtype)}"

    def vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {self.scalar(dtype)}>"

    def constant(self, node: Node) -> str:
        if node.dtype.kind == "f":
            text = f"0x{np.float64(node.value).view(np.uint64):016X}"
        else:
            text = -int(node.value) if node.dtype == BOOL else int(node.value)
        return f"<{', '.join([f'{self.scalar(node.dtype)} {text}'] * self.width)}>"

    def select(self, name: str, dtype: np.dtype, which: str, yes: str, no: str) -> str:
        vector = self.vector(dtype)
        return (
            f"{name}.c = icmp slt {self.vector(BOOL)} {which}, zeroinitializer\n"
            f"{name} = select {self.flags} {name}.c, {vector} {yes}, {vector} {no}"
        )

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
        if operation in elementary.FUNCTIONS:
            return self._call(name, self._in_all_lanes(operation, dtype), dtype, given)
        if operation in LIBM:
            return self._call(name, self._in_each_lane(operation, dtype, len(given)), dtype, given)
        return self._intrinsic(name, _INTRINSICS[operation], dtype, given)

    def _extreme(self, name: str, node: Node, a: str, b: str) -> str:
        """NaN if either is. Only `b` can be a constant."""
        vector, order = self.vector(node.dtype), "ogt" if node.operation == "max" else "olt"
        if (known := node.operands[1].value) is not None and not np.isnan(known):
            return (
                f"{name}.c = fcmp {order} {vector} {b}, {a}\n"
                f"{name} = select {self.flags} {name}.c, {vector} {b}, {vector} {a}"
            )
        bits = f"<{self.width} x i{8 * node.dtype.itemsize}>"
        return (  # all ones is a NaN
            f"{name}.c = fcmp {order} {vector} {b}, {a}\n"
            f"{name}.e = select {self.flags} {name}.c, {vector} {b}, {vector} {a}\n"
            f"{name}.u = fcmp uno {vector} {a}, {b}\n"
            f"{name}.n = sext {self.flags} {name}.u to {bits}\n"
            f"{name}.b = bitcast {vector} {name}.e to {bits}\n"
            f"{name}.o = or {bits} {name}.b, {name}.n\n"
            f"{name} = bitcast {bits} {name}.o to {vector}"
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
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _intrinsic(self, name: str, operation: str, dtype: np.dtype, given: list[str]) -> str:
        function, vector = f"llvm.{operation}.{self._suffix(dtype)}", self.vector(dtype)
        types = ", ".join([vector] * len(given))
        self.declarations[function] = f"declare {vector} @{function}({types})"
        return self._call(name, function, dtype, given)

    def _call(self, name: str, function: str, dtype: np.dtype, given: list[str]) -> str:
        vector = self.vector(dtype)
        return f"{name} = call {vector} @{function}({', '.join(f'{vector} {a}' for a in given)})"

    def _in_all_lanes(self, operation: str, dtype: np.dtype) -> str:
        """Define one of the `elementary` functions."""
        function, vector = f"all.{operation}.{self._suffix(dtype)}", self.vector(dtype)
        if function in self.declarations:
            return function
        graph = Graph(most_operations=200)
        names = {(x := graph.new("port", dtype, (), graph.root)): "%x"}
        lines = [f"define internal {vector} @{function}({vector} %x) noinline nounwind {{"]

        def name_of(node: Node) -> str:
            if node.value is None and node not in names:
                given, names[node] = list(map(name_of, node.operands)), f"%v{node.rank}"
                lines.append(self.compute(names[node], node, given))
            return names.get(node) or self.constant(node)

        found = name_of(elementary.FUNCTIONS[operation](graph, x))
        self.declarations[function] = "\n".join([*lines, f"ret {vector} {found}", "}"])
        return function

    def _in_each_lane(self, operation: str, dtype: np.dtype, count: int) -> str:
        """Define a function that calls the C library's for one lane after another."""
        own = operation + "f" * (dtype.itemsize == 4)
        if own in self.from_libm:
            return f"each.{own}"
        self.from_libm.add(own)
        vector, scalar, places = self.vector(dtype), self.scalar(dtype), range(count)
        given = ", ".join(f"{vector} %a{k}" for k in places)
        lines = [
            f"declare {scalar} @alfamily_{own}({', '.join([scalar] * count)}) nounwind",
            f"define internal {vector} @each.{own}({given}) noinline nounwind {{",
        ]
        found = "poison"
        for lane in range(self.width):
            lines += [f"%a{k}.{lane} = extractelement {vector} %a{k}, i32 {lane}" for k in places]
            listed = ", ".join(f"{scalar} %a{k}.{lane}" for k in places)
            lines.append(f"%r{lane} = call {scalar} @alfamily_{own}({listed})")
            lines.append(
                f"%v{lane} = insertelement {vector} {found}, {scalar} %r{lane}, i32 {lane}"
            )
            found = f"%v{lane}"
        self.declarations[own] = "\n".join([*lines, f"ret {vector} {found}", "}"])
        return f"each.{own}"


def _comparison(operation: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "fcmp une" if operation == "ne" else f"fcmp o{operation}"
    if operation in ("eq", "ne"):
        return f"icmp {operation}"
    return f"icmp {'s' if dtype.kind == 'i' else 'u'}{operation}"
