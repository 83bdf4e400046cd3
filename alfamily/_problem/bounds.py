"""Read the user's `bounds=(lower, upper)`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .layout import ARRAY_TYPES, Layout, batch_namespace, is_traced, namespace

_USAGE = "Give bounds=(lower, upper), each None, a scalar, or shaped like x0."


def sides(bounds: Any) -> tuple[Any, Any]:
    """The lower and the upper bound, with lists of numbers as arrays."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        raise TypeError("bounds is a SciPy Bounds object. Give bounds=(bounds.lb, bounds.ub).")
    is_sequence = isinstance(bounds, tuple | list | np.ndarray | jax.Array)
    if not is_sequence or getattr(bounds, "ndim", 1) == 0:
        raise TypeError(f"bounds must be a pair, but is {bounds!r:.100}. {_USAGE}")
    if len(bounds) != 2 or _reads_as_scipy_pairs(bounds):
        raise ValueError(
            f"bounds must be one pair (lower, upper), but is {bounds!r:.100}, which reads as "
            "SciPy's list of (low, high) pairs. Give all the lower bounds, then all the upper: "
            "bounds=([low_1, low_2, ...], [high_1, high_2, ...])."
        )
    return _lists_to_arrays(bounds[0], -np.inf), _lists_to_arrays(bounds[1], np.inf)


def _reads_as_scipy_pairs(bounds: Any) -> bool:
    """With two variables both forms are two pairs. A tuple of lists or arrays is always ours."""
    if isinstance(bounds, tuple) and not all(type(side) is tuple for side in bounds):
        return False
    pairs = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    return all(
        _is_list(pair)
        and len(pair) == 2
        and np.ndim(pair) == 1
        and (None in pair or pair[0] < pair[1])
        for pair in pairs
    )


def _is_list(node: Any) -> bool:
    if type(node) not in (list, tuple) or not node:
        return False
    if all(item is None or isinstance(item, int | float | np.number) for item in node):
        return True
    return all(map(_is_list, node)) and len({len(item) for item in node}) == 1


def _lists_to_arrays(side: Any, infinity: float) -> Any:
    def convert(node: Any) -> Any:
        if not _is_list(node):
            return node
        entries = np.array(node, dtype=object)
        return np.where(np.equal(entries, np.array(None)), infinity, entries).astype(float)

    return side if isinstance(side, ARRAY_TYPES) else jax.tree.map(convert, side, is_leaf=_is_list)


def flat_limits(
    lower: Any, upper: Any, layout: Layout, dtype: Any, batch: Sequence[tuple] = ((), ())
) -> Any:
    """The limits of a `Box`. `batch` gives each side's leading shape, if it has one."""
    if lower is None and upper is None:
        return np.zeros((0, layout.size), dtype)
    xp = (batch_namespace if any(batch) else namespace)((lower, upper))
    with np.errstate(over="ignore"):  # 1e300 is a fair way to write infinity in float32
        low = _flat_side("lower", lower, -np.inf, layout, dtype, batch[0], xp)
        high = _flat_side("upper", upper, np.inf, layout, dtype, batch[1], xp)
    if low.shape != high.shape:
        low, high = xp.broadcast_arrays(low, high)
    if not (is_traced((low, high)) or ((low <= high) & (low < np.inf) & (high > -np.inf)).all()):
        _refuse_crossed(np.asarray(low), np.asarray(high), layout)
    return xp.stack([low, high], axis=-2)


def _flat_side(
    name: str, side: Any, infinity: float, layout: Layout, dtype: Any, batch: tuple, xp: Any
) -> Any:
    parts = []
    for bound, shape in zip(_for_each_leaf(name, side, layout), layout.shapes, strict=True):
        if shape is None:
            continue
        part = xp.asarray(infinity if bound is None else bound, dtype)
        if part.shape != batch + shape:
            part = _broadcast(name, part, () if bound is None else batch, shape, xp)
            part = xp.broadcast_to(part, batch + shape)
        parts.append(part.reshape((*batch, -1)))
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def _broadcast(name: str, part: Any, batch: tuple, shape: tuple, xp: Any) -> Any:
    own = part.shape[len(batch) :]
    if [d for d in own if d != 1] == [d for d in shape if d != 1]:  # a vector for a column
        return part.reshape(batch + shape)
    try:
        return xp.broadcast_to(
            part.reshape(batch + (1,) * (len(shape) - len(own)) + own), batch + shape
        )
    except ValueError:
        raise ValueError(
            f"The {name} bound has shape {own}, which does not broadcast to the shape {shape} "
            f"of x0. {_USAGE}"
        ) from None


def _for_each_leaf(name: str, side: Any, layout: Layout) -> list[Any]:
    """The bound that applies to each leaf of x, when `side` is a prefix of x's structure."""
    if side is None or isinstance(side, (int, float, *ARRAY_TYPES)):
        return [side] * len(layout.shapes)
    positions = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    found: list[Any] = [None] * len(layout.shapes)

    def assign(bound: Any, below: Any) -> None:
        for position in jax.tree.leaves(below):
            found[position] = bound

    try:
        jax.tree.map(assign, side, positions, is_leaf=lambda node: node is None)
    except (ValueError, TypeError):
        if isinstance(side, list | tuple) and len(found) == 1:  # traced numbers in a list
            return [jnp.asarray(side)]
        raise ValueError(
            f"The {name} bound has the structure {jax.tree.structure(side)}, but x0 has "
            f"{layout.structure}. {_USAGE}"
        ) from None
    return found


def _refuse_crossed(low: Any, high: Any, layout: Layout) -> None:
    at = tuple(np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[0])
    name = entry_name("x", layout.unflatten(np.arange(layout.size) == at[-1]))
    raise ValueError(
        f"The bounds on {name} cross, or leave it no finite value: the lower is {low[at]} and the "
        f"upper is {high[at]}. Give bounds=(lower, upper) with lower <= upper and no NaN."
    )


def entry_name(root: str, mask: Any) -> str:
    """The first true entry of a pytree of masks, as the user would index it."""
    for path, leaf in jax.tree.leaves_with_path(mask):
        if np.any(leaf):
            index = ", ".join(map(str, np.argwhere(np.asarray(leaf))[0])) if np.ndim(leaf) else ""
            return root + jax.tree_util.keystr(path) + (f"[{index}]" if index else "")
    return root
