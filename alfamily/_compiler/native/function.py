"""A JAX function as machine code that XLA calls.

XLA compiles each array operation to a loop of its own, and calls them one by one. For arrays of up
to some thousands of numbers, that costs far more than the arithmetic. Here the whole function
becomes one graph (`translation`), which is ordered (`schedule`) and given to a target's `Renderer`
(`cpu`, `cuda`). Small arrays are written out number by number, and larger ones are buffers
(`arrays`).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir

from ..core.interface import BOOL
from ..jaxpr.walk import Shapes, Structure, aval, shapes_of
from . import arrays
from .arrays import Arrays, of_cells
from .buffers import Buffers
from .graph import Graph, Node
from .operations import known_dtype
from .renderer import Port, Renderer
from .schedule import Schedule
from .translation import Translation

SHORT_AXIS = 3  # entries, as of a point in space; it is written out even in a form with loops
_TRUTH = np.dtype(np.int32)  # how a truth value crosses


class Form(NamedTuple):
    renderer: Renderer
    most_operations: int
    has_loops: bool
    """Whether long axes and scans become loops. Without, the code is faster but far longer."""


class NativeProgram(NamedTuple):
    """A function of some arrays, as plain data."""

    arguments: Shapes
    results: Shapes
    binary: tuple


def native_program(traced: ClosedJaxpr, form: Form, drops_foreign_zeros: bool) -> NativeProgram:
    """It raises `Unsuited`, if the function cannot be compiled this way.

    Zero times anything counts as zero. Inside a call that is marked `FOREIGN`, that needs
    `drops_foreign_zeros`.
    """
    core, arguments, found = _translated(traced, form, drops_foreign_zeros)
    results = [Port(_result(core, a), a.size) for a in found if a.size]
    schedule = Schedule(core.graph, [a.node for a in results], form.renderer.longest_block)
    given, returned = shapes_of(traced.jaxpr.invars), shapes_of(traced.jaxpr.outvars)
    return NativeProgram(given, returned, form.renderer.build(schedule, arguments, results))


class NativeFunction:
    """A program, loaded. Its machine code is freed with this object, which must outlive its calls.

    Its results come as a pytree of the given `structure`.
    """

    def __init__(self, program: NativeProgram, form: Form, structure: Structure) -> None:
        self.form, self._structure = form, structure
        self._given, self._returned = (
            [jax.ShapeDtypeStruct(*like) for like in shapes] for shapes in program[:2]
        )
        rows = (
            [jax.ShapeDtypeStruct((1, a.size), _crossing(a.dtype)) for a in shapes if a.size]
            for shapes in (self._given, self._returned)
        )
        self._code = form.renderer.load(program.binary, *rows)

    @staticmethod
    def of(
        function: Callable, example: tuple, form: Form, drops_foreign_zeros: bool
    ) -> "NativeFunction":
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        program = native_program(traced, form, drops_foreign_zeros)
        return NativeFunction(program, form, jax.tree.structure(shapes))

    def keep_for_good(self) -> None:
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
            given = [a.astype(_crossing(a.dtype)) for a in arrays if a.size]
            found = iter(self._code(given, wanted))
        return [
            next(found).astype(like.dtype) if shape.size else jnp.zeros(shape.shape, like.dtype)
            for shape, like in zip(shapes, self._returned, strict=True)
        ]


def _translated(
    program: Any, form: Form, drops_foreign_zeros: bool
) -> tuple[Translation, list[Port], list[arrays.Array]]:
    """Also the arguments' ports, and the results."""
    graph = Graph(form.most_operations)
    lanes, chunk = form.renderer.lanes, form.renderer.chunk
    buffers, longest_written = Buffers(graph, chunk), SHORT_AXIS if form.has_loops else math.inf
    core = Translation(Arrays(buffers, longest_written), lanes, drops_foreign_zeros)
    ports, inputs = [], []
    with np.errstate(all="ignore"):
        for like in map(aval, program.jaxpr.invars):
            dtype = _crossing(known_dtype(like.dtype))
            if not like.size:
                inputs.append(core.constant(np.zeros(like.shape, like.dtype)))
                continue
            port = graph.new("port", dtype, (), graph.root, buffers.size((like.size,)))
            cells = port.cell + np.arange(like.size).reshape(like.shape)
            ports.append(Port(port, like.size))
            inputs.append(core.convert(of_cells(cells, dtype), like.dtype))
        found = core.run(program, inputs)
        return core, ports, [core.convert(a, _crossing(a.dtype)) if a.size else a for a in found]


def _result(core: Translation, a: arrays.Array) -> Node:
    """A buffer with the array's entries in their own order."""
    return core.buffers.copy(core.buffers.laid_out(core.arrays.cells(a).ravel()), a.dtype)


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


def multiplies_by_zero(function: Callable, example: tuple, form: Form) -> bool:
    """Whether it has a product with a constant zero, which an infinity would turn into NaN."""
    core = _translated(jax.make_jaxpr(function)(*example), form, drops_foreign_zeros=True)[0]
    return core.graph.has_dropped_a_zero


def _crossing(dtype: np.dtype) -> np.dtype:
    return _TRUTH if dtype == BOOL else dtype
