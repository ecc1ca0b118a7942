"""The manual's commands and the notebooks run as written."""

import importlib
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from helpers import ROOT

import petrecon

FENCE = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if FENCE.search(path.read_text(encoding="utf-8"))
]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_pages_examples_run_in_order(cli, page):
    """`sh` blocks are petrecon commands, and `toml` blocks are the file that their first line names."""
    names = {}
    for language, text in FENCE.findall(page.read_text(encoding="utf-8")):
        if language == "toml":
            Path(text.split("\n")[0].removeprefix("# ")).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
        else:
            for program, *arguments in (
                shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()
            ):
                assert program == "petrecon"
                cli(*arguments)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    if "import torch" in path.read_text(encoding="utf-8"):
        pytest.importorskip("torch", reason="the torch extra is not installed")
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not re.search(r"petrecon(\.\w+)*\._|petrecon\.\w+\.\w+ import", "".join(cell.source for cell in code)), (
        "only the public API"
    )
    assert "SMALL = False" in code[0].source
    assert any(cell.outputs for cell in code), "the manual shows its outputs; run docs/examples/make.py"
    code[0].source = code[0].source.replace("SMALL = False", "SMALL = True")
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)


@pytest.mark.parametrize(
    "package",
    [
        "",
        ".geometry",
        ".data",
        ".projection",
        ".proximal",
        ".reconstruction",
        ".corrections",
        ".kinetics",
        ".simulation",
        ".io",
        ".report",
        ".jobs",
    ],
)
def test_every_public_name_exists_and_is_in_the_manual(package):
    module = importlib.import_module(petrecon.__name__ + package)
    listed = (ROOT / "docs" / ("proximal.md" if package == ".proximal" else "api.md")).read_text(encoding="utf-8")
    assert [
        name for name in module.__all__ if not (hasattr(module, name) and re.search(f"[`.]{name}\\b", listed))
    ] == []
