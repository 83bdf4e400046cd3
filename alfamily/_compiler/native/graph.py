"""A program as operations on single numbers.

An operation is made only once, and not at all if its result is known. So a zero in a Jacobian, a
Hessian or a factor costs nothing, and no pattern has to be found or trusted.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# What may be made, and looked at, for each operation that is finally needed.
NODES_PER_OPERATION, ENTRIES_PER_OPERATION = 1.5, 15

BOOL = np.dtype(bool)
COMPARISONS = {"eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le}
_ON_CONSTANTS: dict[str, Callable] = {
    **COMPARISONS,
    "abs": np.abs,
    "add": operator.add,
    "and": operator.and_,
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "neg": operator.neg,
    "or": operator.or_,
    "sqrt": np.sqrt,
    "sub": operator.sub,
    "xor": operator.xor,
}
_COMMUTE = {"add", "and", "eq", "max", "min", "mul", "ne", "or", "xor"}


class Unsuited(Exception):
    """The program is too large to write out, or has an operation with no rule."""


class Node:
    """One number. `value` is that of a constant, and otherwise `None`."""

    __slots__ = ("dtype", "operands", "operation", "rank", "region", "value")

    def __init__(
        self, operation: str, dtype: np.dtype, operands: tuple, region: "Region", rank: int
    ) -> None:
        self.operation, self.dtype, self.operands = operation, dtype, operands
        self.region, self.rank = region, rank
        self.value: Any = None


class Carry:
    """A number that a loop changes: `now` inside it, and `last` after it."""

    def __init__(self, loop: "Region", first: Node, now: Node, last: Node) -> None:
        self.loop, self.first, self.now, self.last, self.next = loop, first, now, last, first


class Region:
    """The whole program, or the body of a loop."""

    def __init__(self, outer: "Region | None", runs_once: bool) -> None:
        self.outer, self.is_open = outer, True
        self.depth: int = 0 if outer is None else outer.depth + 1
        self.floor: Region = self if runs_once or outer is None else outer.floor
        """Work that no pass changes moves out of a loop, but not out of one that may not run."""
        self.carries: list[Carry] = []
        """The first tells which lanes go on."""


class Graph:
    def __init__(self, most_operations: int) -> None:
        self.root = self.region = Region(None, runs_once=True)
        self.drops_zeros = True
        """Whether zero times anything is zero. Otherwise an infinity or a NaN makes it NaN."""
        self.has_dropped_a_zero = False
        self.carry_of: dict[Node, Carry] = {}
        self._known: dict[tuple, Node] = {}
        self._count, self._most_nodes = 0, NODES_PER_OPERATION * most_operations
        self._entries_left = ENTRIES_PER_OPERATION * most_operations
        self.true, self.false = self.constant(True, BOOL), self.constant(False, BOOL)

    def spend(self, entries: int) -> None:
        """Count the entries that are about to be looked at, whether or not they make a node."""
        self._entries_left -= entries
        if self._entries_left < 0:
            raise Unsuited("the arrays are too large for native code")

    def new(self, operation: str, dtype: np.dtype, operands: tuple, region: Region) -> Node:
        self._count += 1
        if self._count > self._most_nodes:
            raise Unsuited("native code would take too many operations")
        return Node(operation, dtype, operands, region, self._count)

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        if (node := self._known.get(key := (dtype, value.tobytes()))) is None:
            node = self._known[key] = self.new("constant", dtype, (), self.root)
            node.value = value
        return node

    def made(self, operation: str, dtype: np.dtype, *operands: Node) -> Node:
        """The operation as it stands, with nothing simplified."""
        node = self._known.get(key := (operation, dtype, operands))
        if node is None or not node.region.is_open:
            region = self.region.floor
            for operand in operands:
                if operand.region.depth > region.depth:
                    region = operand.region
            node = self._known[key] = self.new(operation, dtype, operands, region)
        return node

    def apply(self, operation: str, *operands: Node) -> Node:
        """An operation on numbers of one dtype."""
        a, b = operands[0], operands[-1]
        dtype = BOOL if operation in COMPARISONS else a.dtype
        if a.value is not None and b.value is not None and operation in _ON_CONSTANTS:
            return self.constant(_ON_CONSTANTS[operation](*(n.value for n in operands)), dtype)
        if operation in _COMMUTE and b.value is None and (a.value is not None or b.rank < a.rank):
            operands = b, a  # a constant comes last
        return self.made(operation, dtype, *operands)

    def add(self, a: Node, b: Node) -> Node:
        if a.value == 0 or b.value == 0:
            return b if a.value == 0 else a
        if "neg" in (a.operation, b.operation):
            a, b = (a, b) if b.operation == "neg" else (b, a)
            return self.apply("sub", a, b.operands[0])
        return self.apply("add", a, b)

    def sub(self, a: Node, b: Node) -> Node:
        return self.add(a, self.neg(b))

    def neg(self, a: Node) -> Node:
        return a.operands[0] if a.operation == "neg" else self.apply("neg", a)

    def abs(self, a: Node) -> Node:
        a = a.operands[0] if a.operation == "neg" else a
        return a if a.operation == "abs" or a.dtype.kind == "u" else self.apply("abs", a)

    def mul(self, a: Node, b: Node) -> Node:
        if a.value is not None:
            a, b = b, a
        if a.value is None and b.value is not None:
            if b.value == 0 and self._drops(b):
                return b
            if b.value in (1, -1):
                return a if b.value == 1 else self.neg(a)
        # With the sign outside, x·y and -x·y are one product, and the sign joins a later sum.
        if "neg" in (a.operation, b.operation):
            a, b = (a, b) if b.operation == "neg" else (b, a)
            return self.neg(self.mul(a, b.operands[0]))
        return self.apply("mul", a, b)

    def div(self, a: Node, b: Node) -> Node:
        """Of floats."""
        if a.value is not None and b.value is not None:
            return self.constant(a.value / b.value, a.dtype)
        if b.value == 1 or (a.value == 0 and self._drops(a)):
            return a
        if b.value is not None and abs(np.frexp(b.value)[0]) == 0.5 and np.isfinite(1 / b.value):
            return self.mul(a, self.constant(1 / b.value, a.dtype))
        return self.apply("div", a, b)

    def extreme(self, which: str, a: Node, b: Node) -> Node:
        """`which` is "max" or "min"."""
        if a.dtype == BOOL:
            return self.either(a, b) if which == "max" else self.both(a, b)
        for one, other in ((a, b), (b, a)):
            if one is other or other.value == (-np.inf if which == "max" else np.inf):
                return one
        return self.apply(which, a, b)

    def both(self, a: Node, b: Node) -> Node:
        if a is b or a is self.false or b is self.true:
            return a
        return b if a is self.true or b is self.false else self.apply("and", a, b)

    def either(self, a: Node, b: Node) -> Node:
        if a is b or a is self.true or b is self.false:
            return a
        return b if a is self.false or b is self.true else self.apply("or", a, b)

    def invert(self, a: Node) -> Node:
        ones = self.constant(~a.dtype.type(0), a.dtype)
        is_inverted = a.operation == "xor" and a.operands[1] is ones
        return a.operands[0] if is_inverted else self.apply("xor", a, ones)

    def select(self, which: Node, yes: Node, no: Node) -> Node:
        if which.value is not None or yes is no:
            return yes if which.value else no
        if which.operation == "xor" and which.operands[1] is self.true:
            return self.select(which.operands[0], no, yes)
        if no is self.false or yes is self.true:
            return self.both(which, yes) if no is self.false else self.either(which, no)
        if yes.value == 0 and no.value == 0 and self.drops_zeros:  # whatever their signs
            return yes
        return self.made("select", yes.dtype, which, yes, no)

    def convert(self, a: Node, dtype: np.dtype) -> Node:
        if a.dtype == dtype:
            return a
        if dtype == BOOL:
            return self.apply("ne", a, self.constant(0, a.dtype))
        if a.dtype == BOOL:
            return self.select(a, self.constant(1, dtype), self.constant(0, dtype))
        saturates = a.dtype.kind == "f" and dtype.kind != "f"  # in XLA, but not in NumPy
        if a.value is not None and not (saturates and not 0 <= a.value < 128):
            return self.constant(a.value.astype(dtype), dtype)
        return self.made("convert", dtype, a)

    def bitcast(self, a: Node, dtype: np.dtype) -> Node:
        if a.value is not None:
            return self.constant(a.value.view(dtype), dtype)
        return self.made("bitcast", dtype, a)

    def loop(
        self,
        going: Node,
        first: Sequence[Node],
        body: Callable[[list[Node]], tuple[Node, Sequence[Node]]],
        runs_once: bool = False,
    ) -> list[Node]:
        """While `going`, replace it and the values by what `body` gives. Each lane has its own."""
        outer = self.region
        if going is self.false:
            return list(first)
        if outer.carries:
            going = self.both(going, outer.carries[0].now)
        loop = self.region = Region(outer, runs_once)
        for start in (going, *first):
            now = self.new("carried", start.dtype, (), loop)
            carry = Carry(loop, start, now, self.new("result", start.dtype, (), outer))
            self.carry_of[now] = self.carry_of[carry.last] = carry
            loop.carries.append(carry)
        given = list(first) if runs_once else [carry.now for carry in loop.carries[1:]]
        goes_on, changed = body(given)
        for carry, new in zip(loop.carries, (goes_on, *changed), strict=True):
            carry.next = new
        loop.is_open, self.region = False, outer
        is_kept = [new is old for new, old in zip(changed, given, strict=True)]
        pairs = zip(loop.carries[1:], is_kept, strict=True)
        return [carry.first if kept else carry.last for carry, kept in pairs]

    def _drops(self, zero: Node) -> bool:
        is_float = zero.dtype.kind == "f"
        self.has_dropped_a_zero |= is_float and self.drops_zeros
        return self.drops_zeros or not is_float
