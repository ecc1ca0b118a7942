"""Timing and peak memory."""

import subprocess
import sys
import time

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


def run_measured(*arguments):
    """Seconds and peak resident bytes of one petrecon command, in a process of its own. Linux only."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _PEAK, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return time.perf_counter() - started, 1024 * int(done.stdout.splitlines()[-1])
