"""Small scanners, and the way to the reference data."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from petrecon.geometry import ImageGrid, Scanner, ScannerModel, SinogramLayout
from petrecon.geometry.layout import span_segments
from petrecon.reconstruction.methods.ppxa import PPXA
from petrecon.reconstruction.runtime.memory import USUAL_COMPONENTS
from petrecon.reconstruction.runtime.memory_estimate import Job, estimate
from petrecon.reconstruction.settings import Settings

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
STIR, PUBLIC, KINETICS = REFERENCE / "stir", REFERENCE / "public" / "stir", REFERENCE / "public" / "kinetics"
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="the reference data, ../shared/reference, are not here"
)

SMALL_SCANNER_TOML = """
format_version = 1
name = "small"
[detector]
rings = {rings}
detectors_per_ring = 160
radius_mm = 200
ring_spacing_mm = {spacing}
resolution_fwhm_mm = 6
energy_resolution = 0.15
energy_window_kev = [425, 650]
{detector}
[sinogram]
bins = 81
span = 3
{sinogram}
[image]
pixels = 64
pixel_size_mm = 4.0
"""


def write_scanner(path, rings=1, spacing=8, detector="", sinogram=""):
    path.write_text(SMALL_SCANNER_TOML.format(rings=rings, spacing=spacing, detector=detector, sinogram=sinogram))
    return path


def small_layout(rings=1, span=1, detectors=160, bins=81, tof=False, radius_mm=200.0, **options):
    scanner = Scanner(
        name="small",
        n_rings=rings,
        n_detectors=detectors,
        radius_mm=radius_mm,
        ring_spacing_mm=8.0,
        resolution_fwhm_mm=6.0,
        tof_fwhm_ps=300.0 if tof else None,
    )
    layout = SinogramLayout(
        scanner=scanner, segments=span_segments(span, rings - 1), n_views=detectors // 2, n_bins=bins
    )
    return replace(layout, **({"n_tof_bins": 13, "tof_bin_ps": 250.0} if tof else {}), **options)


def small_model(rings=1, span=1, pixels=64, **options):
    return ScannerModel(
        small_layout(rings, span, **options), ImageGrid((2 * rings - 1, pixels, pixels), (4.0, 4.0, 4.0))
    )


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(np.asarray(expected, float))


def read_rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def region(truth, name):
    return truth.labels.values == next(label for label, text in truth.labels.names.items() if text == name)


def centre_ras_mm(weights, affine):
    """The centre of mass of a [z, y, x] array."""
    index = [np.average(each, weights=weights) for each in np.indices(weights.shape)[::-1]]
    return (affine @ [*index, 1])[:3]


def shifted_mmr_events(source, folder, rings):
    """A copy of the measured mMR list mode whose second half is moved along z by whole rings. Returns its header.

    Its words are bin addresses in span-1 sinograms, by ring difference 0, -1, 1, ... and then along z.
    """
    words, per_plane = np.fromfile(source / "small_listmode_file.l", "<u4").astype(np.int64), 344 * 252
    sizes = np.array([64 - (k + 1) // 2 for k in range(121)])
    moves = (words >> 31 == 0) & (np.arange(len(words)) >= len(words) // 2)
    plane = np.minimum((words & 0x3FFFFFFF) // per_plane, sizes.sum() - 1)
    segment = np.searchsorted(np.cumsum(sizes), plane, side="right")
    along = plane - (np.cumsum(sizes) - sizes)[segment] + rings
    kept = ~moves | ((along >= 0) & (along < sizes[segment]))
    (words + moves * rings * per_plane)[kept].astype("<u4").tofile(folder / "small_listmode_file.l")
    (folder / "events.l.hdr").write_bytes((source / "PET_ACQ_small.l.hdr.STIR").read_bytes())
    return folder / "events.l.hdr"


def memory_needs(scan, grid, given=None):
    """Of the default method."""
    settings = Settings(method="ppxa", grid=grid, psf_fwhm_mm=0.0)
    return estimate(Job(scan, given or scan, grid, PPXA.subsets), PPXA.work(settings, scan.n_frames, USUAL_COMPONENTS))
