"""Make a program once, for this process and all later ones."""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

import equinox
import jax
import jaxlib
import llvmlite
import numpy as np
import scipy

from . import folder
from .encoding import NotStorable, decoded, encoded
from .fingerprint import fingerprint


def stored(key: object, make: Callable[[], tuple]) -> tuple:
    """What `make` gives, or gave for an equal key. Its named tuples may come back as plain ones.

    The key must hold all that the program depends on, apart from the code of the package and its
    libraries, and JAX's settings. If it or the program cannot be stored, nothing is.
    """
    if (place := folder.location()) is None:
        return make()
    try:
        name = fingerprint((_INSTALLATION, _settings(), key)).hex()
    except NotStorable:
        return make()
    if (content := folder.read(place, name)) is None:
        made = make()
        try:
            content = encoded(made)
        except NotStorable:
            return made
        folder.write(place, name, content)
    return decoded(content)  # also the first time, so that a later process runs just the same


def _settings() -> str:
    return repr((sorted(jax.config.values.items()), jax.sharding.get_abstract_mesh()))


def _installation() -> tuple:
    """The package's own version would miss an edit to its source."""
    source = hashlib.sha256()
    for parent, _, names in sorted(os.walk(Path(__file__).parents[2])):
        for name in sorted(names) if not parent.endswith("__pycache__") else ():
            with open(os.path.join(parent, name), "rb") as file:
                source.update(file.read())
    libraries = (jax, jaxlib, equinox, np, scipy, llvmlite)
    return source.digest(), sys.version, *(library.__version__ for library in libraries)


_INSTALLATION = _installation()  # as it was imported: an upgrade may change the files later
