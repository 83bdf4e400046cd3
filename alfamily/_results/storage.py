"""Save and load results, as a NumPy archive with a JSON manifest and no pickle.

Format 1: the member `manifest` holds `{"format", "version", "root"}` as UTF-8 bytes. `root` is a
tree of one-entry objects: `{"array": member}`, `{"value": a JSON scalar}`, `{"list" | "tuple":
[nodes]}`, `{"dict" | "ordered": [[key, node]]}`, or `{name of a class below: {field: node}}`.
The manifest may also have `"compile"`, which is `stats.compile`. Without it, that is `"all"`.
"""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._problem.layout import is_traced
from .._solve.history import History
from .._solve.stopping import Residuals
from .runs import MultistartResult
from .solution import ActiveSet, Constraints, Multipliers, Solution, Stats

FORMAT, VERSION = "alfamily", 1
_CLASSES = {
    cls.__name__: cls
    for cls in (
        ActiveSet,
        Constraints,
        History,
        Multipliers,
        MultistartResult,
        Residuals,
        Solution,
        Stats,
    )
}
_SCALARS = (str, int, float, bool, type(None))


def save(path: str | os.PathLike, result: Solution | MultistartResult) -> None:
    """Write a result to `path`. The file is replaced whole or not at all."""
    if not isinstance(result, Solution | MultistartResult):
        raise TypeError(
            f"Call al.save(path, result) with a Solution or a MultistartResult, "
            f"not {result!r:.100}."
        )
    if is_traced(result):
        raise TypeError("save needs values, so call it outside jit and vmap.")
    path, arrays = Path(path), {}
    stats = (result if isinstance(result, Solution) else result.solutions).stats
    header = {"format": FORMAT, "version": VERSION, "compile": stats.compile}
    manifest = json.dumps(header | {"root": _encode(result, arrays)})
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("xb") as file:
            np.savez(file, manifest=np.frombuffer(manifest.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike, *, like: Any = None) -> Any:
    """Read a `Solution` or a `MultistartResult` that `save` wrote.

    float64 arrays stay NumPy arrays while JAX's float64 is off, so that no digit is lost.

    Args:
        path: The file.
        like: An example of x. A file holds no code, so without this a class in x, such as an
            Equinox module, comes back as an `OrderedDict` of its fields. Either serves as a
            warm start.
    """
    with Path(path).open("rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            manifest = json.loads(archive["manifest"].tobytes())
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            version = manifest["version"]
            decode = _Decoder(archive, manifest.get("compile", "all") == "all")
            result = decode(manifest["root"]) if version <= VERSION else None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            NotImplementedError,
        ):
            raise ValueError(
                f"{path} was not written by al.save, or has been cut short or damaged."
            ) from None
    if result is None:
        raise ValueError(
            f"{path} is in format {version}, and this alfamily reads up to {VERSION}. "
            "Upgrade alfamily."
        )
    return result if like is None else _shaped_like(result, like)


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> dict:
    kind = type(node)
    if eqx.is_array(node):
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if kind in _CLASSES.values():
        names = [f.name for f in dataclasses.fields(node) if f.name != "_is_compiled"]
        return {kind.__name__: {name: _encode(getattr(node, name), arrays) for name in names}}
    if kind in (list, tuple):
        return {kind.__name__: [_encode(item, arrays) for item in node]}
    if kind is dict and all(isinstance(key, _SCALARS) for key in node):
        return {"dict": [[key, _encode(item, arrays)] for key, item in node.items()]}
    if isinstance(node, _SCALARS):
        return {"value": node}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if children and children[0][1] is node:  # a function, or the like
        return {"value": None}
    return {
        "ordered": [
            [jax.tree_util.keystr(at, simple=True), _encode(child, arrays)]
            for at, child in children
        ]
    }


class _Decoder(NamedTuple):
    archive: Any
    is_compiled: bool

    def __call__(self, node: dict) -> Any:
        ((kind, content),) = node.items()
        if kind == "array":
            array = self.archive[content]
            fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
            return jax.device_put(array) if fits else array
        if kind == "value":
            return content
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(self, content))
        if kind in ("dict", "ordered"):
            return (dict if kind == "dict" else OrderedDict)((k, self(item)) for k, item in content)
        fields = {name: self(item) for name, item in content.items()}
        if kind == "Stats":
            fields["_is_compiled"] = jax.device_put(
                np.full(np.shape(fields["steps"]), self.is_compiled)
            )
        return _CLASSES[kind](**fields)


def _shaped_like(result: Any, like: Any) -> Any:
    if isinstance(result, MultistartResult):
        return dataclasses.replace(result, solutions=_shaped_like(result.solutions, like))
    variables, constants = eqx.partition(like, eqx.is_inexact_array)
    expected = [leaf.shape for leaf in jax.tree.leaves(variables)]

    def rebuilt(tree: Any) -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(variables), jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
        )

    found = [
        a.shape[np.ndim(result.status) :]
        for a in jax.tree.leaves(result.x)
        if eqx.is_inexact_array(a)
    ]
    if found != expected:
        raise ValueError(f"like has arrays of shapes {expected}, but the saved x has {found}.")
    y, history = result.multipliers, result.history
    return dataclasses.replace(
        result,
        x=eqx.combine(rebuilt(result.x), constants),
        multipliers=dataclasses.replace(y, lower=rebuilt(y.lower), upper=rebuilt(y.upper)),
        history=history
        if history is None or history.x is None
        else dataclasses.replace(history, x=rebuilt(history.x)),
    )
