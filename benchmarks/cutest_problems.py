"""CUTEst problems from the sif2jax package, listed in `cutest.csv`.

`reversed` marks those whose inequalities sif2jax writes as `<= 0`, and not its usual `>= 0`.
`best` is the lowest feasible objective that a peer reached, which is not a published figure.
"""

import csv
import importlib
import importlib.util
import sys
import types
import zlib
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .problem import Problem

with Path(__file__).with_name("cutest.csv").open() as _file:
    CATALOGUE = {row["name"]: row for row in csv.DictReader(_file)}


def names_in(selection: str) -> list[str]:
    """The members of a set, or names with commas between them."""
    return [name for name, row in CATALOGUE.items() if row["set"] == selection] or selection.split(
        ","
    )


def best_known(name: str) -> float | None:
    return float(best) if (best := CATALOGUE[name]["best"]) else None


def load(name: str) -> Problem:
    row = CATALOGUE[name]
    source = getattr(_import_alone(f"sif2jax.cutest.{row['module']}"), name)()
    x0 = np.asarray(source.y0, float)
    limits = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.full(x0.shape, np.asarray(side, float)) for side in limits)

    def rows(x: jax.Array, which: int) -> jax.Array:
        found = source.constraint(x)[which] if hasattr(source, "constraint") else None
        return jnp.zeros(0) if found is None else ravel_pytree(found)[0].astype(float)

    sign = 1 if row["reversed"] else -1
    return Problem(
        lambda x: jnp.asarray(source.objective(x, source.args), float).reshape(()),
        lambda x: sign * rows(x, 1),
        lambda x: rows(x, 0),
        x0,
        lower,
        upper,
    )


def variations(name: str, problem: Problem) -> dict[str, Problem]:
    """The problem as it is, from a moved start, and in other units. They share one compilation."""
    random, n = np.random.default_rng(zlib.crc32(name.encode())), problem.x0.size
    ones = (np.ones(n), np.ones(()), *map(np.ones, problem.row_counts))
    general = replace(
        problem,
        f=lambda x, units: units[1] * problem.f(units[0] * x),
        g=lambda x, units: units[2] * problem.g(units[0] * x),
        h=lambda x, units: units[3] * problem.h(units[0] * x),
        args=(ones,),
    )
    moved = problem.x0 + 0.3 * np.maximum(1, abs(problem.x0)) * random.normal(size=n)
    size, *of_rows = (10 ** random.uniform(-2, 2, count) for count in (n, *problem.row_counts))
    units = (size, np.asarray(10 ** random.uniform(0, 4)), *of_rows)
    return {
        "given": general,
        "moved": replace(general, x0=moved),
        "units": replace(
            general,
            x0=problem.x0 / size,
            lower=problem.lower / size,
            upper=problem.upper / size,
            args=(units,),
        ),
    }


def _import_alone(module: str) -> types.ModuleType:
    """Importing all of sif2jax takes over a minute, so its packages are left empty."""
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for folder in (root, root / "cutest", *(root / "cutest").glob("_*/")):
            name = ".".join(folder.relative_to(root.parent).parts)
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(folder)]
    return importlib.import_module(module)
