"""Run a function on each device of a mesh, whatever mesh the caller's own code is under."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)

from .._compiler import devices
from .._compiler.devices import Device
from .._compiler.jaxpr.varying import axes_of, forget, recall
from .._problem.layout import is_outermost
from .._problem.loops import on_the_mesh
from .algorithm import Algorithm, Inputs
from .batches import Batch

Given = ParamSpec("Given")
Result = TypeVar("Result")


def device_of(mesh: Mesh | None) -> Device:
    """One of this process's in the mesh, or else the default."""
    return devices.default_device() if mesh is None else mesh.local_devices[0]


def over_mesh(function: Callable, mesh: Mesh) -> Callable:
    """`function(shared, split)` on each device, with its own part of the leading axis of `split`.

    Every device, and so every process, receives the whole result.
    """
    axes = mesh.axis_names

    def on_device(shared: Any, split: Any) -> Any:
        return jax.tree.map(
            lambda part: jax.lax.all_gather(part, axes, tiled=True), function(shared, split)
        )

    specs = (PartitionSpec(), PartitionSpec(axes))
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )


def on_the_callers_mesh(
    solve: Callable, algorithm: Algorithm, given: Inputs | Batch, *state: Any
) -> Any:
    """`solve(given, *state)`, under the caller's `shard_map` or `set_mesh`, if there is one."""
    if jax.sharding.get_abstract_mesh().empty:
        return solve(given, *state)
    given, state = on_the_mesh((given, state))

    def on_each(function: Callable) -> Any:
        return jax.tree.map(function, given, is_leaf=lambda node: isinstance(node, Inputs))

    own = algorithm.functions.axes
    axes = own | axes_of((on_each(lambda inputs: inputs._replace(data=[])), state))
    axes |= axes_of(given) - algorithm.functions.data_axes  # the functions never saw those

    def as_one_device(tree: Any) -> Any:
        return jax.tree.map(lambda a: forget(a, axes, axes), tree)

    def forgetting(inputs: Inputs) -> Inputs:
        """The user's own operations sum a derivative in shared data over their axes."""
        data = jax.tree.map(lambda a: forget(a, axes, axes - own), inputs.data)
        return as_one_device(inputs._replace(data=[]))._replace(data=data)

    found = solve(on_each(forgetting), *as_one_device(state))
    return jax.tree.map(lambda a: recall(a, axes), found)


def outside_any_other_mesh(entry: Callable[Given, Result]) -> Callable[Given, Result]:
    """With `mesh=`, each device runs the functions alone, so they are traced as on one device.

    Inside `jax.set_mesh` that mesh would be part of every type, and clash with the kernel's.
    """

    @functools.wraps(entry)
    def call(*given: Given.args, **named: Given.kwargs) -> Result:
        if named.get("mesh") is None:
            return entry(*given, **named)
        with jax.set_mesh(None) if is_outermost() else use_abstract_mesh(AbstractMesh((), ())):
            return entry(*given, **named)

    return call


@contextmanager
def as_on_each_device(mesh: Any) -> Iterator[None]:
    """What is traced under this can run in `over_mesh`, even if it reads an array on the mesh."""
    if mesh is None:
        yield
        return
    automatic = with_automatic_axes(mesh).abstract_mesh
    manual = automatic.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))
    try:
        with use_abstract_mesh(manual):
            yield
    except NotImplementedError as error:
        if "Explicit" not in str(error):
            raise
        raise ValueError(
            "With mesh=, JAX does not let a function close over an array that has explicit mesh "
            "axes, as one made under jax.set_mesh has. Pass it in args, or use a NumPy array."
        ) from error


def with_automatic_axes(mesh: Any) -> Mesh:
    """The same devices, with no sharding in the arrays' types for the kernel to keep track of."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r:.100}.")
    return Mesh(
        mesh.devices,
        mesh.axis_names,
        axis_types=(AxisType.Auto,) * len(mesh.axis_names),
    )


def without_mesh(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.Array) else leaf


def place(tree: Any, mesh: Mesh, split: bool) -> Any:
    """Arrays that every process holds alike, as arrays on the whole mesh."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())

    def put(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return leaf
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(put, tree)
