"""Timing and peak memory, of this checkout and of a release."""

import io
import os
import re
import subprocess
import sys
import tarfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_PEAK = """
import sys
from petrecon.cli import main
status = main()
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


def run_measured(*arguments, code=ROOT, echoes=False):
    """Seconds and peak resident bytes of one command of the package in `code`, in a process of its own. Linux only.

    If it `echoes`, each line of progress is printed with its time, and the peak so far.
    """
    started, command, said = time.perf_counter(), [sys.executable, "-c", _PEAK, *map(str, arguments)], []
    with subprocess.Popen(command, cwd=code, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout:
            said.append(line)
            if echoes and (peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())):
                print(
                    f"{time.perf_counter() - started:6.0f} s {int(peak[1]) * 1024e-9:5.1f} GB", line, end="", flush=True
                )
    if process.returncode:
        sys.exit("".join(said)[-2000:])
    return time.perf_counter() - started, 1024 * int(said[-1])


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
