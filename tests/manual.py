"""Runs every code block of the manual and the docstrings, and every example at a small size.

`make test-docs` names this file, and sets `PLAIN_JAX=1`. They then run with JAX's default settings,
as a reader would have them.
"""

import importlib
import inspect
import pathlib
import re
import textwrap

import jax
import matplotlib
import pytest

import jaxmot as jm

ROOT = pathlib.Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
TEXTS |= {name: inspect.getdoc(getattr(jm, name)) or "" for name in jm.__all__}
TEXTS |= {f"plot.{name}": inspect.getdoc(getattr(jm.plot, name)) or "" for name in jm.plot.__all__}
BLOCKS = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in TEXTS.items()}


@pytest.fixture(autouse=True)
def as_a_reader(tmp_path, monkeypatch):
    """Some examples switch float64 on, so each test starts from the defaults again."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_rank_promotion": "allow",
        "jax_numpy_dtype_promotion": "standard",
    }
    before = {name: getattr(jax.config, name) for name in defaults}
    for name, value in defaults.items():
        jax.config.update(name, value)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("name", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_code_blocks_run_in_order_without_a_warning(name):
    scope = {"__name__": "__main__"}
    for block in BLOCKS[name]:
        exec(compile(textwrap.dedent(block), name, "exec"), scope)
    assert "jm" in scope


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/[!_]*.py")))
def test_an_example_draws_its_picture(name, tmp_path):
    source = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    jax.config.update("jax_enable_x64", "jax_enable_x64" in source)
    importlib.import_module(f"examples.{name}").main(["--small", "--output", "picture.png"])
    assert (tmp_path / "picture.png").stat().st_size > 5_000
    assert f"gallery/{name}.png" in TEXTS["gallery.md"]


def test_the_reference_lists_every_public_name():
    assert set(re.findall(r"::: jaxmot\.(\w+)$", TEXTS["api.md"], re.M)) == set(jm.__all__)
