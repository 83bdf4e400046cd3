"""Instructions on a CPU's vector registers."""

import numpy as np

from ..graph import Graph, Node
from ..instructions import Instructions
from . import elementary


class Vectors(Instructions):
    def holding(self, scalar: str) -> str:
        return f"<{self.width} x {scalar}>"

    def filled(self, scalar: str, number: str) -> str:
        return f"<{', '.join([f'{scalar} {number}'] * self.width)}>"

    def own_lanes(self) -> list[str]:
        return list(map(str, range(self.width)))

    def load(self, name: str, dtype: np.dtype, place: str, repeats: bool = False) -> str:
        if not repeats:
            return self.load_cell(name, dtype, place)
        one = Vectors(1, self.truth_bytes, self.declarations, self.from_libm)
        spread = one.shuffle(name, dtype, f"{name}.1", [0] * self.width)
        return f"{one.load(f'{name}.1', dtype, place)}\n{spread}"

    def store(self, name: str, dtype: np.dtype, place: str, is_masked: bool = False) -> str:
        # LLVM would make a masked store of a choice, which some processors do very slowly.
        how = "volatile" if is_masked else ""
        return f"store {how} {self.vector(dtype)} {name}, ptr {place}, align 4"

    def libm(self, operation: str, dtype: np.dtype, count: int) -> str:
        if operation in elementary.FUNCTIONS:
            return self._in_all_lanes(operation, dtype)
        return self._in_each_lane(operation, dtype, count)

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
        if operation in elementary.PERIODIC:
            is_far = name_of(elementary.is_far(graph, x))
            lines += [
                self.any_of("%any", is_far),
                "br i1 %any, label %far, label %near\nfar:",
                self._call("%exact", self._in_each_lane(operation, dtype, 1), dtype, ["%x"]),
                self.select("%either", dtype, is_far, "%exact", found),
                f"ret {vector} %either\nnear:",
            ]
        self.declarations[function] = "\n".join([*lines, f"ret {vector} {found}", "}"])
        return function

    def _in_each_lane(self, operation: str, dtype: np.dtype, count: int) -> str:
        """Define a function that calls the C library's for one lane after another."""
        own, vector, scalar = (
            operation + "f" * (dtype.itemsize == 4),
            self.vector(dtype),
            self.scalar(dtype),
        )
        if (function := f"each.{own}.{self.width}") in self.declarations:
            return function
        self.from_libm.add(own)
        places, types = range(count), ", ".join([scalar] * count)
        self.declarations[own] = f"declare {scalar} @alfamily_{own}({types}) nounwind"
        given = ", ".join(f"{vector} %a{k}" for k in places)
        lines = [f"define internal {vector} @{function}({given}) noinline nounwind {{"]
        found = "poison"
        for lane in range(self.width):
            lines += [f"%a{k}.{lane} = extractelement {vector} %a{k}, i32 {lane}" for k in places]
            listed = ", ".join(f"{scalar} %a{k}.{lane}" for k in places)
            lines.append(f"%r{lane} = call {scalar} @alfamily_{own}({listed})")
            lines.append(
                f"%v{lane} = insertelement {vector} {found}, {scalar} %r{lane}, i32 {lane}"
            )
            found = f"%v{lane}"
        self.declarations[function] = "\n".join([*lines, f"ret {vector} {found}", "}"])
        return function
