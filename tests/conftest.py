import os
import signal
from types import SimpleNamespace

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers are the parallelism
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with it ignored

from helpers import small_model  # noqa: E402

import petrecon  # noqa: E402
from petrecon.cli import main  # noqa: E402
from petrecon.kernels.compiling import using_threads  # noqa: E402


@pytest.fixture(autouse=True, scope="session")
def _one_thread_per_worker():
    with using_threads(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session")
def brain():
    """A small 2D FDG brain."""
    return petrecon.simulate("brain-fdg", small_model(), counts=5e5, seed=7)


@pytest.fixture(scope="session")
def brain_image(brain):
    return petrecon.reconstruct(brain)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. It must succeed, unless `fails` gives words of its one-line error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=None):
        capsys.readouterr()
        status = main([str(each) for each in arguments])
        out, err = capsys.readouterr()
        errors = [line for line in err.splitlines() if line.startswith("error: ")]
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0 and len(errors) == 1 and err.strip().endswith(errors[0]) and fails in errors[0], err
        return SimpleNamespace(out=out, err=err)

    return run
