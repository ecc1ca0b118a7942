"""How time and memory grow, whether --memory holds, and the speed of list mode. Linux only.

python benchmarks/scale.py [growth] [listmode] [mmr]    (the last takes about 15 minutes and 15 GB of disk)
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import fastest, run_measured

from petrecon import Frames, Scan, save, simulate
from petrecon.data import Counts
from petrecon.geometry import load_scanner
from petrecon.io.detect import format_of
from petrecon.io.formats.histogram import histogram

HEADER = """!INTERFILE:=
!originating system:=2008
name of data file:=events.l
data format:=CoincidenceList
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
"""


def growth(folder):
    """A fixed number of iterations, less what a scan of next to nothing costs."""

    def measure(scan):
        save(replace(scan, truth=None), folder / "scan.h5", force=True)
        return np.array(
            run_measured("reconstruct", folder / "scan.h5", "--iterations", 40, "--force", "-o", folder / "image.nii")
        )

    model = load_scanner("prt-1-2d")
    base = measure(simulate("brain-fdg", model, frames="0x600,1x60", voxel_size_mm=10))
    print(f"start-up: {base[0]:.1f} s, {base[1] / 1e6:.0f} MB")
    for n in (16, 48, 160):
        seconds, peak = measure(simulate("brain-fdg", model, frames=f"0x60,{n}x20", counts=3e5)) - base
        print(
            f"{n:4} frames: {seconds:5.1f} s, {peak / 1e6:4.0f} MB; per frame {seconds / n:.3f} s, "
            f"{peak / n / 1e6:.1f} MB",
            flush=True,
        )
    for views in (96, 384, 1536):
        layout = replace(
            model.layout,
            scanner=replace(model.scanner, n_detectors=2 * max(views, 192), resolution_fwhm_mm=6.0),
            n_views=views,
        )
        seconds, peak = measure(simulate("brain-fdg", replace(model, layout=layout), counts=3e3 * views)) - base
        print(f"{views * layout.n_bins:7} bins: {seconds:5.1f} s, {peak / 1e6:4.0f} MB", flush=True)


def listmode(folder):
    """Random addresses are the worst case for the cache."""
    rng = np.random.default_rng(0)
    (folder / "events.l.hdr").write_text(HEADER)
    block = (rng.integers(4084 * 252 * 344, size=10**7) | (rng.random(10**7) < 0.85) << 30).astype("<u4")
    for n_blocks in (5, 20):
        with open(folder / "events.l", "wb") as file:
            for i in range(n_blocks):
                block[::1000] = 2**31 + 10**4 * i + np.arange(10**4)
                block.tofile(file)
        source, frames = (
            format_of(folder / "events.l.hdr").open_events(folder / "events.l.hdr", None),
            Frames.parse(f"{n_blocks // 5}x50"),
        )
        seconds = fastest(lambda s=source, f=frames: histogram(s, s.header_facts.layout, f), 2)
        peak = run_measured("info", folder / "events.l.hdr")[1]
        imported = run_measured(
            "import", folder / "events.l.hdr", "--frames", f"{n_blocks // 5}x50", "--force", "-o", folder / "scan.h5"
        )[1]
        print(
            f"{10 * n_blocks} million events: {10 * n_blocks / seconds:.0f} million/s; "
            f"peak {peak / 1e9:.2f} GB to read, {imported / 1e9:.2f} GB to import",
            flush=True,
        )


def mmr(folder):
    """24 frames of 15 million counts, span 11, 172 x 172 x 127. It stops early, to save time."""
    two = simulate(
        "brain-fdg", "mmr", frames="0x900,2x60", counts=1.5e7, randoms_fraction=0.0, voxel_size_mm=4.17252, fov_mm=300
    )
    counts = Counts((24, *two.layout.shape), lambda t: two.counts.sparse(t % 2))
    grid = two.grid.resized(voxel_size_mm=2.08626, fov_mm=172 * 2.08626)
    save(
        Scan(
            counts=counts,
            layout=two.layout,
            frames=Frames.parse("24x60"),
            factors=two.factors,
            grid=grid,
            psf_fwhm_mm=4.0,
        ),
        folder / "mmr.h5",
    )
    seconds, peak = run_measured(
        "reconstruct", folder / "mmr.h5", "--memory", "8GB", "--iterations", 2, "-o", folder / "mmr.nii"
    )
    print(f"mMR, {grid.describe()}, 24 frames, --memory 8GB, 2 iterations: peak {peak / 1e9:.2f} GB in {seconds:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (growth, listmode, mmr):
            if part.__name__ in (sys.argv[1:] or ["growth", "listmode", "mmr"]):
                part(Path(scratch))
