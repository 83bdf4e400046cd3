"""A JAX function as machine code that XLA calls.

XLA compiles each array operation to a loop of its own, with its result in memory. For arrays of a
few numbers, that costs far more than the arithmetic. Here the whole function is written out number
by number (`translation`, `graph`), ordered (`schedule`), and compiled by LLVM (`listing`,
`machine`). Under `vmap` each number is a vector register, with one call in each lane.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..jaxpr.walk import aval
from . import machine
from .arrays import as_array
from .graph import BOOL, Graph, Node
from .handler import Port, handler
from .instructions import Instructions
from .listing import ALIGNMENT, Listing
from .schedule import Assign, Schedule
from .translation import Translation, flat, known_dtype

MOST_LANES = 8  # the more there are, the longer each waits for the slowest
_TRUTH = np.dtype(np.int32)  # how a truth value crosses


class NativeFunction:
    """Making one raises `Unsuited`, if it cannot be compiled this way.

    Zero times anything counts as zero. Inside a call that is marked `FOREIGN`, that needs
    `drops_foreign_zeros`. `dtype` is that of most of its numbers. `in_lanes` suits a call under
    `vmap`. The machine code is freed with this object, which must outlive every call.
    """

    def __init__(
        self,
        function: Callable,
        example: tuple,
        dtype: np.dtype,
        most_operations: int,
        drops_foreign_zeros: bool,
        in_lanes: bool,
    ) -> None:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._structure = jax.tree.structure(shapes)
        self._given = [aval(v) for v in program.jaxpr.invars]
        self._returned = [aval(v) for v in program.jaxpr.outvars]
        self.width = min(MOST_LANES, machine.register_bytes() // dtype.itemsize) if in_lanes else 1
        graph = Graph(most_operations)
        with np.errstate(all="ignore"):
            arguments, inputs = _inputs(graph, program)
            found = Translation(graph, drops_foreign_zeros).run(program, inputs)
            results = [_port(graph, v) for v in program.jaxpr.outvars]
            pairs = zip(flat(results), flat(found), strict=True)
            assigned = [Assign(port, graph.convert(value, port.dtype)) for port, value in pairs]
        schedule, instructions = Schedule(graph, assigned), Instructions(self.width, dtype.itemsize)
        self._code, self._memory = _compiled(schedule, arguments, results, instructions)

    def keep_for_good(self) -> None:
        """For calls in a program that may outlive this object. XLA does not tell when one goes."""
        self._code.keep_for_good()

    def __call__(self, *arguments: Any) -> Any:
        leaves = zip(jax.tree.leaves(arguments), self._given, strict=True)
        rows = [jnp.asarray(a, like.dtype).reshape(1, like.size) for a, like in leaves]
        found = zip(_call_p.bind(*rows, function=self), self._returned, strict=True)
        return self._structure.unflatten(a.reshape(like.shape) for a, like in found)

    def results_for(self, *arrays: Any) -> list:
        """Each array has a row for each call, or one for them all."""
        rows = _row_count(arrays)
        return [jax.core.ShapedArray((rows, like.size), like.dtype) for like in self._returned]

    def on_rows(self, *arrays: Array) -> list[Array]:
        rows = _row_count(arrays)
        shapes = [jax.ShapeDtypeStruct((rows, a.size), _crossing(a.dtype)) for a in self._returned]
        wanted = [shape for shape in shapes if shape.size]
        found: Any = iter(())
        if wanted:
            memory = jax.ShapeDtypeStruct((self._memory + ALIGNMENT,), np.uint8)
            given = [a.astype(_crossing(a.dtype)) for a in arrays if a.size]
            found = iter(jax.ffi.ffi_call(self._code.name, [*wanted, memory])(*given))
        return [
            next(found).astype(like.dtype) if shape.size else jnp.zeros(shape.shape, like.dtype)
            for shape, like in zip(shapes, self._returned, strict=True)
        ]


def _compiled(
    schedule: Schedule, arguments: list, results: list, instructions: Instructions
) -> tuple[machine.Code, int]:
    """The code, and the bytes that it works in."""
    sides = [[list(port.flat) for port in side if port.size] for side in (arguments, results)]
    listing = Listing(schedule, sides[0] + sides[1], instructions)
    given, returned = (
        [Port(listing.offsets[port[0]], len(port), port[0].dtype.itemsize) for port in side]
        for side in sides
    )
    text = handler(given, returned, instructions.width) + listing.text
    return machine.compile_handler(text, instructions.from_libm), listing.memory


def _row_count(arrays: Sequence) -> int:
    return next((a.shape[0] for a in arrays if a.shape[0] != 1), 1)


def _as_more_rows(arrays: Sequence[Array], axes: Sequence, function: NativeFunction) -> tuple:
    pairs = zip(arrays, axes, strict=True)
    arrays = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    size, rows = jnp.broadcast_shapes(*(a.shape[:2] for a in arrays))

    def as_rows(a: Array) -> Array:
        if a.shape[:2] == (1, 1):
            return a[0]
        return jnp.broadcast_to(a, (size, rows, a.shape[2])).reshape(size * rows, a.shape[2])

    found = _call_p.bind(*map(as_rows, arrays), function=function)
    return [a.reshape(size, rows, a.shape[1]) for a in found], [0] * len(found)


# Under `vmap`, a call takes more rows.
_call_p = Primitive("alfamily_native_call")
_call_p.multiple_results = True
_call_p.def_impl(lambda *arrays, function: function.on_rows(*arrays))
_call_p.def_abstract_eval(lambda *arrays, function: function.results_for(*arrays))
batching.primitive_batchers[_call_p] = _as_more_rows
mlir.register_lowering(
    _call_p,
    mlir.lower_fun(lambda *arrays, function: function.on_rows(*arrays), multiple_results=True),
)


def multiplies_by_zero(function: Callable, example: tuple, most_operations: int) -> bool:
    """Whether it has a product with a constant zero, which an infinity would turn into NaN."""
    program, graph = jax.make_jaxpr(function)(*example), Graph(most_operations)
    with np.errstate(all="ignore"):
        Translation(graph, drops_foreign_zeros=True).run(program, _inputs(graph, program)[1])
    return graph.has_dropped_a_zero


def _crossing(dtype: np.dtype) -> np.dtype:
    return _TRUTH if dtype == BOOL else dtype


def _port(graph: Graph, variable: Any) -> np.ndarray:
    dtype, like = _crossing(known_dtype(variable)), aval(variable)
    nodes: list[Node] = [graph.new("port", dtype, (), graph.root) for _ in range(like.size)]
    return as_array(nodes, like.shape)


def _inputs(graph: Graph, program: Any) -> tuple[list[np.ndarray], Sequence[np.ndarray]]:
    """The ports, and the same in the program's own dtypes."""
    ports = [_port(graph, variable) for variable in program.jaxpr.invars]
    return ports, [
        as_array([graph.convert(node, aval(variable).dtype) for node in port.flat], port.shape)
        for port, variable in zip(ports, program.jaxpr.invars, strict=True)
    ]
