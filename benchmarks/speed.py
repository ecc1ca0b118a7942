"""Speed as ratios to STIR, in one run, on equal threads and rays per bin.

micromamba create -y -p STIR_ENV -c conda-forge stir
python benchmarks/speed.py STIR_ENV/bin/python [flat] [volume] [threads] [stop]    (about 15 minutes on two cores)

STIR treats frames one by one, so its time for 16 is 16 times that for the last one.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from limits import peak_multiply_adds_per_s, stream_bytes_per_s
from measuring import fastest, run_measured

from petrecon import reconstruct, save, simulate
from petrecon.kernels.compiling import thread_count, using_threads
from petrecon.projection import Projector
from petrecon.reconstruction.likelihood.em import em_epochs, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel

THREADS = thread_count()


def stir_seconds(python, scan, folder, rays, repeats, subsets, subiterations):
    last = scan.select_frames([-1])
    save(replace(last, nuclide=None, calibration=None), folder / "last.hs", force=True)
    # STIR wants planes half a ring apart, even for one ring.
    grid = replace(scan.grid, voxel_size_mm=(scan.layout.scanner.ring_spacing_mm / 2, *scan.grid.voxel_size_mm[1:]))
    save(replace(last.truth.image, grid=grid, nuclide=None), folder / "image.hv", force=True)
    arguments = [folder / "last.hs", folder / "image.hv", rays, THREADS, repeats, subsets, subiterations]
    peer = [python, Path(__file__).with_name("stir_peer.py"), *arguments]
    config = next(Path(python).parents[1].glob("share/STIR*/config"))
    done = subprocess.run(
        list(map(str, peer)),
        capture_output=True,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": str(THREADS), "STIR_CONFIG_DIR": str(config)},
        cwd=folder,
    )
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def our_seconds(scan, repeats):
    # Like STIR's, the projector is limited to the circle within the image.
    projector = Projector(scan.layout, scan.grid, radius_mm=scan.grid.radius_mm)
    images = scan.truth.image.values
    sinograms = projector.forward(images)
    data = PoissonData(SystemModel(scan, scan.grid, psf_fwhm_mm=0.0), scan.counts, n_subsets=8)
    epochs = em_epochs(data, uniform_start(data))
    work = {
        "forward": lambda: projector.forward(images),
        "back": lambda: projector.adjoint(sinograms),
        "epoch": lambda: next(epochs),
    }
    return {name: fastest(each, repeats) for name, each in work.items()}


def line(work, ours, theirs):
    print(f"{work:58} ours {ours:8.3f} s   STIR {theirs:8.2f} s   {theirs / ours:6.1f} times faster", flush=True)


def flat(python, folder):
    scan = simulate("brain-fdg", "hrplus-2d", counts=3e5)
    ours, theirs = (
        our_seconds(scan, 9),
        stir_seconds(python, scan, folder, Projector(scan.layout, scan.grid).rays, 9, 1, 250),
    )
    line(
        "hrplus-2d, 16 frames, forward + back",
        ours["forward"] + ours["back"],
        16 * (theirs["forward"] + theirs["back"]),
    )
    for counts in (3e5, 3e6):
        scan = simulate("brain-fdg", "hrplus-2d", counts=counts)
        line(
            f"hrplus-2d, {counts:.0e} counts: default, against 250 ML-EM",
            fastest(lambda s=scan: reconstruct(s), 2),
            16 * theirs["em"],
        )


def volume(python, folder):
    scan = simulate("brain-fdg", "hrplus", counts=1e7, randoms_fraction=0.3)
    theirs = stir_seconds(python, scan, folder, 1, 2, 8, 32)
    theirs["epoch"] = theirs["em"] / 4
    for n_frames, ours in ((1, our_seconds(scan.select_frames([-1]), 7)), (16, our_seconds(scan, 3))):
        for work, seconds in ours.items():
            line(f"HR+ 3D, {n_frames} frames, {work}", seconds, n_frames * theirs[work])
    line("HR+ 3D, 16 frames, forward + back", ours["forward"] + ours["back"], 16 * (theirs["forward"] + theirs["back"]))

    # Per step of a ray and plane: two multiply-adds and two additions, on two rows of 4-byte values.
    steps = (
        scan.layout.n_views
        * np.pi
        * scan.grid.radius_mm**2
        / scan.layout.central_bin_mm
        / scan.grid.voxel_size_mm[2]
        * 0.9
    )
    values_per_s = steps * scan.grid.shape[0] * 16 / ours["forward"]
    peak, stream = peak_multiply_adds_per_s(), stream_bytes_per_s()
    print(
        f"forward: {4 * values_per_s / peak:.0%} of the peak of {peak / 1e9:.0f} G multiply-adds/s in the walk alone;",
        end=" ",
    )
    print(
        f"it reads {8 * values_per_s / 1e9:.0f} GB/s, mostly from cache, where memory streams {stream / 1e9:.0f} GB/s"
    )

    save(scan, folder / "scan.h5")
    del scan
    seconds, peak_bytes = run_measured("reconstruct", folder / "scan.h5", "-o", folder / "default.nii")
    line("HR+ 3D, 16 frames: default command, against OSEM 4 x 8", seconds, 16 * theirs["em"])
    print(f"  peak memory {peak_bytes / 1e9:.2f} GB")


def stop(python, folder):
    """How far the default stops from the minimiser, which a much longer run stands for."""
    volume = {"randoms_fraction": 0.3, "voxel_size_mm": 4.0}
    for scanner, counts, options in (("hrplus-2d", 3e5, {}), ("hrplus-2d", 3e6, {}), ("prt-1", 5e6, volume)):
        scan = simulate("brain-fdg", scanner, counts=counts, **options)
        image, head = reconstruct(scan), scan.truth.labels.values > 0
        minimiser = reconstruct(scan, tolerance=0, iterations=400).values
        distance = np.linalg.norm((image.values - minimiser)[:, head]) / np.linalg.norm(minimiser[:, head])
        print(
            f"{scanner}, {counts:.0e} counts: stopped after {image.metadata['petrecon']['iterations']} iterations, "
            f"{distance:.1%} (RMS in the head) from iteration 400",
            flush=True,
        )


def threads(python, folder):
    """The two counts take turns, so that other load on the host falls on both alike."""
    scan, rounds = simulate("brain-fdg", "hrplus", counts=1e7, randoms_fraction=0.3), {1: [], THREADS: []}
    for n in [*rounds] * 3:
        with using_threads(n):
            rounds[n].append(our_seconds(scan, 2))
    for work in rounds[1][0]:
        alone, together = (min(each[work] for each in rounds[n]) for n in (1, THREADS))
        print(f"HR+ 3D, 16 frames, {work}: {THREADS} threads are {alone / together:.2f} times faster than one")


if __name__ == "__main__":
    print(f"{THREADS} threads", time.strftime("%F"))
    with tempfile.TemporaryDirectory() as scratch, using_threads(THREADS):
        for part in (flat, volume, threads, stop):
            if part.__name__ in (sys.argv[2:] or [part.__name__]):
                part(sys.argv[1], Path(scratch))
