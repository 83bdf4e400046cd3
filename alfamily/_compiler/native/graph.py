"""A program as operations on single numbers, and on buffers of them, entry by entry.

An operation is made only once, and not at all if its result is known. So a zero in a Jacobian, a
Hessian or a factor costs nothing, and no pattern has to be found or trusted.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..core.interface import BOOL, COMPARISONS, Unsuited

# What may be made, and looked at, for each operation that is finally needed.
NODES_PER_OPERATION, ENTRIES_PER_OPERATION = 1.5, 15

# A cell is a place in memory: the rank of a node in its high bits, and a position in the low ones.
RANK_SHIFT = 32
OWN = 1 << RANK_SHIFT
"""In a routine's table, the first cell of its own result. Lower numbers there are counts."""

_ON_CONSTANTS: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in COMPARISONS},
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


class TooLarge(Unsuited):
    """The program would take too long to compile, or its arrays too much memory."""


class Node:
    """One number, or a buffer of `size` numbers. `value` is that of a single constant, or `None`.

    Most operations work entry by entry, and a single number among their operands is repeated. The
    others have a `detail`:

    - "numbers" is a constant buffer, and has them.
    - "view" reads cells of its operands where they lie, and has a `View`.
    - "call" is filled by routines, and has their `Call`s. "append" is the same, but adds to what a
      loop carries. With a table for each pass, the first operand counts the passes.
    """

    __slots__ = "cell detail dtype operands operation rank region size value".split()

    def __init__(
        self,
        operation: str,
        dtype: np.dtype,
        operands: tuple,
        region: "Region",
        rank: int,
        size: int = 1,
    ) -> None:
        self.operation, self.dtype, self.operands = operation, dtype, operands
        self.region, self.rank, self.size, self.cell = region, rank, size, rank << RANK_SHIFT
        self.value: Any = None
        self.detail: Any = None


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
        self.nodes: list[Any] = [None, None]
        """By rank."""
        self._known: dict[tuple, Node] = {}
        self._most_nodes = NODES_PER_OPERATION * most_operations
        self._entries_left = ENTRIES_PER_OPERATION * most_operations
        self.true, self.false = self.constant(True, BOOL), self.constant(False, BOOL)

    def spend(self, entries: int) -> None:
        """Count the entries that are about to be looked at, whether or not they make a node."""
        self._entries_left -= entries
        if self._entries_left < 0:
            raise TooLarge("the arrays are too large for native code")

    def new(
        self, operation: str, dtype: np.dtype, operands: tuple, region: Region, size: int = 1
    ) -> Node:
        if len(self.nodes) > self._most_nodes:
            raise TooLarge("native code would take too many operations")
        self.nodes.append(node := Node(operation, dtype, operands, region, len(self.nodes), size))
        return node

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
            region, size = self.region.floor, 1
            for operand in operands:
                if operand.region.depth > region.depth:
                    region = operand.region
                if operand.size > size:
                    size = operand.size
            node = self._known[key] = self.new(operation, dtype, operands, region, size)
        return node

    def detailed(
        self,
        operation: str,
        dtype: np.dtype,
        size: int,
        operands: tuple,
        detail: Any,
        key: Hashable,
    ) -> Node:
        """An operation with a `detail`, which `key` tells from any other."""
        node = self._known.get(key := (operation, dtype, size, operands, key))
        if node is None or not node.region.is_open:
            is_free = operation in ("numbers", "view")
            region = self.region_for(operands, self.root if is_free else None)
            node = self._known[key] = self.new(operation, dtype, operands, region, size)
            node.detail = detail
        return node

    def region_for(self, operands: Sequence[Node], floor: Region | None = None) -> Region:
        """Where an operation on these is done: as far out as they and the floor allow."""
        regions = [floor or self.region.floor, *(a.region for a in operands)]
        return max(regions, key=lambda each: each.depth)

    def owners(self, cells: np.ndarray) -> tuple[Node, ...]:
        """The nodes that hold any of these cells."""
        ranks = cells.ravel() >> RANK_SHIFT
        distinct = {ranks[0].item(), *ranks[1:][ranks[1:] != ranks[:-1]].tolist()}
        return tuple(self.nodes[rank] for rank in sorted(distinct) if rank > 1)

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
        return a if b.value == 0 else self.add(a, self.neg(b))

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
        if a.dtype.kind != "f":
            return self._of_integers("div", a, b, self.invert(self.constant(0, a.dtype)))
        if a.value is not None and b.value is not None:
            return self.constant(a.value / b.value, a.dtype)
        if b.value == 1 or (a.value == 0 and self._drops(a)):
            return a
        if b.value is not None and abs(np.frexp(b.value)[0]) == 0.5 and np.isfinite(1 / b.value):
            return self.mul(a, self.constant(1 / b.value, a.dtype))
        return self.apply("div", a, b)

    def rem(self, a: Node, b: Node) -> Node:
        is_float = a.dtype.kind == "f"
        return self.apply("fmod", a, b) if is_float else self._of_integers("rem", a, b, a)

    def _of_integers(self, operation: str, a: Node, b: Node, by_zero: Node) -> Node:
        """As XLA divides them. A processor would trap on a zero divisor, or on an overflow."""

        def equals(node: Node, number: int) -> Node:
            return self.apply("eq", node, self.constant(number, a.dtype))

        traps = equals(b, 0)
        if a.dtype.kind == "i":
            traps = self.either(traps, self.both(equals(b, -1), equals(a, np.iinfo(a.dtype).min)))
        found = self.apply(operation, a, self.select(traps, self.constant(1, a.dtype), b))
        return self.select(equals(b, 0), by_zero, found)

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
        sizes: Sequence[int],
        body: Callable[[list[Node]], tuple[Node, Sequence[Node]]],
        runs_once: bool = False,
    ) -> list[Node]:
        """While `going`, replace it and the values by what `body` gives. Each lane has its own.

        `sizes` are those of the values, which at some passes may be one number repeated.
        """
        outer = self.region
        if going is self.false:
            return list(first)
        if outer.carries:
            going = self.both(going, outer.carries[0].now)
        loop = self.region = Region(outer, runs_once)
        for start, size in zip((going, *first), (1, *sizes), strict=True):
            now = self.new("carried", start.dtype, (), loop, size)
            carry = Carry(loop, start, now, self.new("result", start.dtype, (), outer, size))
            self.carry_of[now] = self.carry_of[carry.last] = carry
            loop.carries.append(carry)
        given = list(first) if runs_once else [carry.now for carry in loop.carries[1:]]
        goes_on, changed = body(given)
        for carry, new in zip(loop.carries, (goes_on, *changed), strict=True):
            carry.next = new
            if new.operation == "append":
                self.carry_of[new] = carry
        loop.is_open, self.region = False, outer
        is_kept = [new is old for new, old in zip(changed, given, strict=True)]
        pairs = zip(loop.carries[1:], is_kept, strict=True)
        return [carry.first if kept else carry.last for carry, kept in pairs]

    def _drops(self, zero: Node) -> bool:
        is_float = zero.dtype.kind == "f"
        self.has_dropped_a_zero |= is_float and self.drops_zeros
        return self.drops_zeros or not is_float
