"""Timing and peak memory, of this checkout and of a release."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_PEAK = """
import sys
from petrecon.cli import main
status = main(sys.argv[1:])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)
"""


def fastest(work, repeats):
    """The least of several timings: other tenants of a machine only ever add time."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def run_measured(*arguments, code=ROOT):
    """Seconds and peak resident bytes of one command of the package in `code`, in a process of its own. Linux only."""
    started, command = time.perf_counter(), [sys.executable, "-c", _PEAK, *map(str, arguments)]
    done = subprocess.run(command, cwd=code, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return time.perf_counter() - started, 1024 * int(done.stdout.splitlines()[-1])


def as_version_1(path):
    """A still scan's file, marked so that the first release reads it: version 2 only adds what a still scan lacks."""
    import h5py

    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 1
    return path


def checked_out(commit, work):
    """A folder under `work` that holds the project as it was at a commit."""
    if not (work / commit).exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(work / commit, filter="data")
    return work / commit


def run_from(code, folder, *arguments):
    """Run a command in `folder` with the package that lies in the folder `code`. Returns its seconds."""
    started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
    command = [sys.executable, "-m", "petrecon", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return time.perf_counter() - started
