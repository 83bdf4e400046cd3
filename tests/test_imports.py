"""Imports run one way, down the parts."""

import ast
from importlib.util import resolve_name

import pytest

from tests.problems import ROOT

PARTS = """_compiler _problem _linalg _inner _methods _solve _backends _sensitivity _results _search
    _entry _scipy training plot"""
LEVELS = {part: level for level, part in enumerate(PARTS.split())}
SHARED_BY_METHODS = {"interface", "multiplier", "least_squares"}
SOURCES = [path for path in sorted((ROOT / "alfamily").rglob("*.py")) if path.name != "__init__.py"]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_a_file_imports_nothing_above_it_and_no_other_method(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text())):
        if not isinstance(node, ast.ImportFrom):
            continue
        relative = "." * node.level + (node.module or "")
        target = resolve_name(relative, ".".join(parts[:-1])).split(".")
        if target[0] in ("jax", "equinox", "optax"):
            assert not any(name.startswith("_") or name == "internal" for name in target)
        if target[0] == "alfamily":
            assert LEVELS[target[1]] <= LEVELS[parts[1]]
            if parts[1] == target[1] == "_methods" and len(target) > 2:
                assert target[2] in SHARED_BY_METHODS | {parts[2]}
