"""What a head that drifts in every frame costs, and how much of the default's work stays on one thread.

python benchmarks/drifting_head.py    (about 4 minutes on two cores)

The serial share s follows from the times on one thread and on n, by Amdahl's law: tₙ / t₁ = s + (1 - s) / n.
"""

import time
import warnings
from pathlib import Path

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
    timed(still)  # loads the kernels
    (still_s, still_mse), (moving_s, moving_mse), n = timed(still), timed(moving), thread_count()
    print(
        f"drifting: {moving_s / still_s:.1f} times the still head's {still_s:.0f} s, and "
        f"{moving_mse / still_mse:.2f} times its "
        f"MSE"
    )
    print(f"serial share, from 1 and {n} threads: {(still_s / timed(still, threads=1)[0] - 1 / n) / (1 - 1 / n):.0%}")
