"""What a head that drifts in every frame costs, and how much of the default's work stays on one thread.

python benchmarks/drifting_head.py    (about 6 minutes on two cores)

The serial share s follows from the times on one thread and on n, by Amdahl's law: tₙ / t₁ = s + (1 - s) / n.
It holds the threads' waiting for memory too.
"""

import time
import warnings
from pathlib import Path

import numpy as np

import petrecon
from petrecon.kernels.compiling import thread_count
from petrecon.simulation import frame_mse


def timed(scan, **options):
    start, image = time.perf_counter(), petrecon.reconstruct(scan, **options)
    return time.perf_counter() - start, frame_mse(image, scan.truth).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scanner = Path(__file__).with_name("head_scanner.toml")
    still, moving = (petrecon.simulate("brain-fdg", scanner, tof=False, motion=each) for each in (None, "realistic"))
    jobs, n = [(still, None), (moving, None), (still, 1)], thread_count()
    # They take turns, so that other load on the host falls on all alike. The first round also loads the kernels.
    rounds = [[timed(scan, threads=threads) for scan, threads in jobs] for _ in range(2)]
    (still_s, still_mse), (moving_s, moving_mse), (alone_s, _) = np.min(rounds, axis=0)
    print(f"drifting: {moving_s / still_s:.1f} times the still head's {still_s:.0f} s")
    print(f"  and {moving_mse / still_mse:.2f} times its MSE")
    print(f"{n} threads are {alone_s / still_s:.2f} times as fast as one")
    print(f"  so the serial share is {(still_s / alone_s - 1 / n) / (1 - 1 / n):.0%}")
