"""The examples in the README, the docs, the docstrings and the notebooks all run."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import matplotlib.pyplot
import nbformat
import numpy as np
import pytest

import mtjax as mt

ROOT = Path(__file__).parents[1]


def having(marker, *patterns):
    paths = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    return [str(path.relative_to(ROOT)) for path in paths if marker in path.read_text("utf-8")]


@pytest.mark.parametrize("name", having(">>>", "mtjax/**/*.py"))
@pytest.mark.slow
def test_docstring_examples(name):
    module = importlib.import_module(".".join(Path(name).with_suffix("").parts))
    result = doctest.testmod(module, globs={"mt": mt, "jax": jax, "jnp": jax.numpy, "np": np})
    assert result.attempted
    assert not result.failed


def run(blocks, name):
    with jax.numpy_rank_promotion("allow"), matplotlib.rc_context():
        exec(compile("\n".join(blocks), name, "exec"), {"__name__": "__main__"})
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("name", having("```python\n", "README.md", "docs/*.md"))
@pytest.mark.slow
def test_page_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(re.findall(r"```python\n(.*?)```", (ROOT / name).read_text("utf-8"), re.DOTALL), name)


@pytest.mark.parametrize("name", having("", "notebooks/*.ipynb"))
@pytest.mark.heavy
@pytest.mark.slow
def test_notebooks_run_and_hold_their_plots(name):
    notebook = nbformat.read(ROOT / name, 4)
    assert "image/png" in (ROOT / name).read_text("utf-8")
    run([cell.source for cell in notebook.cells if cell.cell_type == "code"], name)
