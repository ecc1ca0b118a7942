"""Timing and peak memory."""

import re
import subprocess
import sys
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


def run_measured(*arguments, echoes=False):
    """Seconds and peak resident bytes of one command, in a process of its own. Linux only.

    If it `echoes`, each line of progress is printed with its time, and the peak so far.
    """
    started, command, said = time.perf_counter(), [sys.executable, "-c", _PEAK, *map(str, arguments)], []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout:
            said.append(line)
            if echoes and (peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())):
                print(
                    f"{time.perf_counter() - started:6.0f} s {int(peak[1]) * 1024e-9:5.1f} GB", line, end="", flush=True
                )
    if process.returncode:
        sys.exit("".join(said)[-2000:])
    return time.perf_counter() - started, 1024 * int(said[-1])
