"""Every Python block of the README, the manual and the docstrings runs."""

import inspect
import re

import jax
import pytest
from matplotlib import pyplot

import alfamily as al
from tests.problems import ROOT

PAGES = {
    str(p.relative_to(ROOT)): p.read_text()
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
DOCSTRINGS = {name: inspect.getdoc(getattr(al, name)) or "" for name in al.__all__}
EXAMPLES = {name: text for name, text in (PAGES | DOCSTRINGS).items() if "```python\n" in text}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("docs")) for name in EXAMPLES],
)
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = inspect.cleandoc(
        "\n" + "\n".join(re.findall(r"```python\n(.*?) *```", EXAMPLES[name], re.S))
    )
    assert "assert " in code
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"):
            exec(compile(code, name, "exec"), {"__name__": __name__})
    finally:
        jax.config.update("jax_enable_x64", True)
        pyplot.close("all")


def test_the_reference_has_every_public_name():
    assert all(f"::: alfamily.{name}" in PAGES["docs/reference.md"] for name in al.__all__)
