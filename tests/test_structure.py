"""Imports stay lazy, types stay visible, and the contributors' examples plug in."""

import doctest
import importlib
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, relative_error

import petrecon
from petrecon.io.formats import FORMATS
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.priors import PRIORS

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "petrecon").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
@pytest.mark.slow
def test_a_docstrings_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted and not result.failed


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        (["info", "tacs-v1.tsv"], "matplotlib scipy.optimize"),
        (
            ["fit", "tacs-v1.tsv", "--model", "suv", "--dose", "1", "--weight", "1", "--window", "5,20"],
            "nibabel scipy.optimize",
        ),
    ],
)
def test_a_short_command_loads_only_what_it_needs(command, unused, tmp_path):
    arguments = [command[0], str(ROOT / "tests/stored" / command[1]), *command[2:], *["-o", "fit"] * (len(command) > 2)]
    code = f"import sys, petrecon.cli; assert not petrecon.cli.main({arguments}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "numpy" in loaded and not set(unused.split()) & set(loaded)


@pytest.mark.slow
def test_every_benchmark_finds_what_it_imports():
    names = {path.stem for path in (ROOT / "benchmarks").glob("*.py")} - {"stir_peer"}  # that one runs in STIR's Python
    subprocess.run([sys.executable, "-c", f"import {', '.join(sorted(names))}"], cwd=ROOT / "benchmarks", check=True)


def test_the_stub_types_every_top_level_name():
    """A type checker reads the stub. Each name there must come from the module that defines it at run time."""
    stub = (ROOT / "petrecon/__init__.pyi").read_text(encoding="utf-8")
    homes = {name: home for home, name in re.findall(r"^from \.(\w+) import (\w+) as \2$", stub, re.MULTILINE)}
    assert {*homes, "__version__"} == set(petrecon.__all__) and (ROOT / "petrecon/py.typed").exists()
    for name, home in homes.items():
        assert getattr(petrecon, name) is getattr(importlib.import_module(f"petrecon.{home}"), name)


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """Each new file on the contributors' page, with its line of registration."""
    page = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    registries = {"priors": PRIORS, "methods": METHODS, "formats": FORMATS}
    monkeypatch.syspath_prepend(tmp_path)
    for folder, module, code in re.findall(r"^```py\n# petrecon/\w+/(\w+)/(\w+)\.py\n(.*?)^```", page, re.M | re.S):
        (tmp_path / f"example_{module}.py").write_text(code, encoding="utf-8")
        name, record = re.search(rf'`"([\w-]+)": "petrecon\.\w+\.{folder}\.{module}:(\w+)",`', page).groups()
        monkeypatch.setitem(registries[folder].places, name, f"example_{module}:{record}")


def test_the_example_prior_has_its_strength_searched_and_is_reported(examples, brain, cli, tmp_path):
    petrecon.save(brain.select_frames([13, 14, 15]), "scan.h5")
    cli("reconstruct", "scan.h5", "--prior", "frame-tv", "--iterations", 60, "-o", "image.nii")
    cli("report", "image.nii", "-o", "report.html")
    image = petrecon.load("image.nii")
    assert "trials" in image.metadata["petrecon"]["weights"]
    assert "total variation of each whitened frame" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert relative_error(image.values, brain.truth.image.values[13:]) < 0.3


def test_the_example_method_runs_and_is_compared(examples, brain):
    result = petrecon.compare(brain.select_frames([15]), ["median-em"]).methods["median-em"]
    assert result.options["iterations"] in METHODS["median-em"].compared_at
    assert relative_error(result.image.values, brain.truth.image.values[15:]) < 0.3
    with pytest.raises(petrecon.InputError, match="strength has no meaning for median-em"):
        petrecon.reconstruct(brain, "median-em", strength=2)


def test_the_example_format_is_written_and_read(examples, brain, tmp_path):
    image = brain.truth.image
    petrecon.save(image, tmp_path / "truth.mnpz")
    again = petrecon.load(tmp_path / "truth.mnpz")
    assert np.array_equal(again.values, image.values) and np.allclose(again.affine, image.affine)
    assert again.frames == image.frames
