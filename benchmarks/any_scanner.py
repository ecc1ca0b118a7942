"""Scanners of flat panels: OSEM in the virtual cylinder against list-mode OSEM with parallelproj, on Monte Carlo
events.

micromamba create -y -p ENV -c conda-forge "libparallelproj=1.10.*=cpu*"
python benchmarks/any_scanner.py ENV/lib/libparallelproj_c.so [images] [large]    (about 6 minutes on two cores)

Both take 4 iterations of 8 subsets on one grid, and the same Gaussian of one crystal. Times include the sensitivity.
"""

import ctypes
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import petrecon
from petrecon.io import Coincidences, import_scan, scan_from_events
from petrecon.kernels.filters import gaussian_blur

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from photon_pairs import Panels, in_cylinder, joined

SHAPES = {
    "hexagon, two layers": (6, 55, 24, 12, 2.5, 2),
    "square, open corners": (4, 55, 36, 12, 2.5, 1),
    "two panels": (2, 45, 48, 24, 2.5, 1),
}
SPHERES = [((18 * np.cos(a), 18 * np.sin(a), 0), d / 2) for a, d in enumerate([2.5, 3, 4, 5, 6, 8])]
RADIUS_MM, LENGTH_MM, CONTRAST = 30, 22, 4


def activity(points):
    hot = np.any([np.linalg.norm(points - centre, axis=-1) < radius for centre, radius in SPHERES], axis=0)
    return (
        np.where(hot, CONTRAST, 1)
        * (np.hypot(points[..., 0], points[..., 1]) < RADIUS_MM)
        * (abs(points[..., 2]) < LENGTH_MM / 2)
    )


def events_of(panels, rng, n=1.5e6, is_uniform=False):
    parts = []
    while sum(len(each.first) for each in parts) < n:
        points = in_cylinder(2_000_000, RADIUS_MM, LENGTH_MM, rng)
        parts.append(
            panels.events(points if is_uniform else points[rng.random(len(points)) * CONTRAST < activity(points)], rng)
        )
    return joined(parts)


def list_mode_osem(library, table, events, grid):
    origin, size, shape = (
        np.float32([grid.axis_mm(a)[0] for a in range(3)]),
        np.float32(grid.voxel_size_mm),
        np.int32(grid.shape),
    )
    ends, bin_mm = np.float32(table.positions_mm[:, ::-1]), 1.0

    def call(name, first, second, image, values, tof_ps=None):
        a, b = ends[first], ends[second]
        arguments = [each.ctypes for each in (a, b, image, origin, size, values)] + [
            ctypes.c_longlong(len(a)),
            shape.ctypes,
        ]
        if tof_ps is not None:
            kept = (
                np.float32([table.tof_fwhm_ps * 0.1499 / 2.355]),
                np.float32([0]),
                np.int16(np.rint(tof_ps * 0.1499 / bin_mm)),
            )
            arguments += [
                ctypes.c_float(bin_mm),
                kept[0].ctypes,
                kept[1].ctypes,
                ctypes.c_float(3),
                kept[2].ctypes,
                0,
                0,
            ]
        getattr(library, f"joseph3d_{name}{'' if tof_ps is None else '_tof_lm'}")(*arguments)

    first, second = np.triu_indices(len(table), 1)
    line = table.positions_mm[second] - table.positions_mm[first]
    etendue = np.maximum(-(line * table.directions[first]).sum(axis=1), 0) * np.maximum(
        (line * table.directions[second]).sum(axis=1), 0
    )
    etendue, sensitivity = np.float32(etendue / (line**2).sum(axis=1) ** 2), np.zeros(grid.shape, np.float32)
    call("back", first[etendue > 1e-9], second[etendue > 1e-9], sensitivity, etendue[etendue > 1e-9])
    image = np.float32((sensitivity > 0) & grid.disc(grid.radius_mm))
    for subset in np.tile(np.arange(8), 4):
        own, back = events[subset::8], np.zeros_like(image)
        lines = np.zeros(len(own.first), np.float32)
        call("fwd", own.first, own.second, image, lines, own.tof_ps)
        call("back", own.first, own.second, back, np.float32(1) / lines.clip(1e-12), own.tof_ps)
        image *= 8 * back / sensitivity.clip(1e-20)
    return image


def osem(table, events):
    return petrecon.reconstruct(scan_from_events(table, events), "osem", filter_fwhm_mm=0, motion="none")


def images(library):
    rng = np.random.default_rng(0)
    for name, shape in SHAPES.items():
        for fwhm_ps in (None, 200):
            panels = Panels(*shape, tof_fwhm_ps=fwhm_ps)
            events = events_of(panels, rng)
            osem(panels.table, events[::100])  # loads the kernels
            start, ours = time.perf_counter(), osem(panels.table, events)
            middle, theirs = time.perf_counter(), list_mode_osem(library, panels.table, events, ours.grid)
            speed, fine = (time.perf_counter() - middle) / (middle - start), ours.grid.refined((2, 2, 2))
            truth = (
                activity(fine.points_mm(np.ones(fine.shape, bool)))
                .reshape([m for n in ours.grid.shape for m in (n, 2)])
                .mean(axis=(1, 3, 5))
            )
            smooth = (gaussian_blur(each, 2.5, ours.grid.voxel_size_mm) for each in (ours.values[0], theirs))
            own, other = (np.square(each * truth.sum() / each.sum() - truth).mean() for each in smooth)
            print(f"{name}, TOF {fwhm_ps}: MSE {own / other:.2f} of list mode's, {speed:.1f} times as fast", flush=True)
        if shape[0] > 2:
            panels = Panels(*shape)
            image = osem(panels.table, events_of(panels, rng, 3e6, is_uniform=True))
            radius = np.hypot(*np.meshgrid(image.grid.axis_mm(2), image.grid.axis_mm(1)))
            plane = image.values[0, abs(image.grid.axis_mm(0)) < 7].mean(axis=0)
            rings = np.array([plane[(radius >= r) & (radius < r + 5)].mean() for r in range(0, 25, 5)])
            place_mm = np.array([21.3, -12.6, 4.2])
            point = osem(panels.table, panels.events(place_mm + rng.normal(0, 0.3, (10**6, 3)), rng))
            bright = point.values[0] > 0.02 * point.values.max()
            off_mm = np.linalg.norm(np.average(point.grid.points_mm(bright), 0, point.values[0][bright]) - place_mm)
            print(
                f"{name}: a cylinder is flat to {np.abs(rings / rings.mean() - 1).max():.1%}; a point is "
                f"{off_mm:.2f} mm off"
            )


def large(n=10**8):
    """Random events in 20 panels of 32 x 160 crystals, beside as many words of the mMR's list mode."""
    table, rng = Panels(20, 410, 32, 160, 4.0).table, np.random.default_rng(0)
    first = rng.integers(len(table), size=2 * 10**6)
    second = (first + 320 + rng.integers(-100, 100, len(first)) + 640 * rng.integers(-40, 40, len(first))) % len(table)
    time_s = np.linspace(0, 1, len(first), endpoint=False)

    def seconds(n_parts):
        start = time.perf_counter()
        scan_from_events(
            table, lambda: (Coincidences(time_s=time_s + i, first=first, second=second) for i in range(n_parts))
        )
        return time.perf_counter() - start

    factors_s, all_s = seconds(1), seconds(n // len(first))
    print(f"{len(table):,} crystals: factors {factors_s:.0f} s; peak {resource.getrusage(0).ru_maxrss / 1e6:.1f} GB")
    with tempfile.TemporaryDirectory() as folder:
        words = (2**30 + rng.integers(4084 * 252 * 344, size=len(first))).astype("<u4")
        with open(f"{folder}/e.l", "wb") as file:
            for i in range(n // len(first)):
                words[::2000] = 2**31 + 1000 * i + np.arange(1000)
                words.tofile(file)
        Path(folder, "e.l.hdr").write_text(
            "!INTERFILE:=\noriginating system:=2008\nname of data file:=e.l\ndata format:=CoincidenceList\n"
            "%axial compression:=1\n%maximum ring difference:=60\n%number of projections:=344\n%number of views:=252\n"
        )
        start = time.perf_counter()
        import_scan(f"{folder}/e.l.hdr", bins="single")
        print(
            f"{n:,} events are binned at {(time.perf_counter() - start) / (all_s - factors_s):.2f} of the Siemens "
            f"reader's speed"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[2:] or ["large", "images"]
    if "large" in parts:
        large()
    if "images" in parts:
        images(ctypes.CDLL(sys.argv[1]))
