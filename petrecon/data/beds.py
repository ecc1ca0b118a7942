"""Scans of several bed positions, and of several passes over them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from petrecon.data.acquisitions import Acquisitions
from petrecon.data.background import Parts
from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts
from petrecon.errors import InputError
from petrecon.geometry import Frames, ImageGrid


def has_beds(scan: Scan) -> bool:
    return scan.acquisitions is not None and bool(scan.acquisitions.bed_mm.any())


def covering(grid: ImageGrid, bed_mm: np.ndarray) -> ImageGrid:
    """A grid of one bed position, with the planes that the others see."""
    before, after = (max(math.ceil(mm / grid.voxel_size_mm[0] - 0.05), 0) for mm in (-bed_mm.min(), bed_mm.max()))
    return grid.padded(before, after)


def in_passes(bed_mm: np.ndarray) -> Acquisitions:
    """Acquisitions in order of time, with a frame of the image per pass: a run in which no bed comes twice.

    Passes are counted back from the end, so that frames on one bed before the first pass stay frames of their own.
    """
    starts: list[bool] = []
    seen: list[float] = []
    for bed in bed_mm[::-1].tolist():
        starts.append(any(abs(bed - other) < 0.5 for other in seen))
        seen = [bed] if starts[-1] else [*seen, bed]
    back = np.cumsum(starts)[::-1]
    return replace(Acquisitions.still(len(bed_mm)), frame=back[0] - back, bed_mm=bed_mm)


def on_beds(scan: Scan, bed_mm: np.ndarray) -> Scan:
    """The scan with each of its sinograms at a bed position, on a grid that covers them all."""
    if not bed_mm.any():
        return scan
    return replace(scan, acquisitions=in_passes(bed_mm), grid=covering(scan.grid, bed_mm))


def joined(scans: Sequence[Scan], frames: Frames | None = None) -> tuple[Scan, np.ndarray]:
    """One scan of all their sinograms in order of time, or at the times `frames`; and which scan each came from."""
    first, places = scans[0], [(i, t) for i, each in enumerate(scans) for t in range(each.n_frames)]
    if frames is None:
        if any(each.frames is None for each in scans):
            raise InputError("the beds' headers have no times; give --frames, with an entry for each sinogram")
        start_s, duration_s = (
            np.concatenate([getattr(each.frames, name) for each in scans]) for name in ("start_s", "duration_s")
        )
        order = np.argsort(start_s, kind="stable")
        if np.any(np.diff(start_s[order]) < 0.5 * duration_s[order][:-1]):
            raise InputError(
                "the beds' headers give them the same time; give --frames, with an entry for each sinogram"
            )
        frames, places = Frames(start_s[order], duration_s[order]), [places[i] for i in order]
    backgrounds = [each.expected_background for each in scans]
    if len({each and (each.shape[1:], each.n_parts) for each in backgrounds}) > 1:
        raise InputError("only some of the beds have a background, or one with TOF bins; give all the same kind")

    def background(a: int) -> Parts:
        own = backgrounds[places[a][0]]
        assert own
        return own.parts(places[a][1])

    live = [1.0 if (own := scans[i].live_fraction) is None else own[t] for i, t in places]
    whole = replace(
        first,
        counts=Counts((len(places), *first.layout.shape), lambda a: scans[places[a][0]].counts.sparse(places[a][1])),
        frames=frames,
        background=backgrounds[0] and backgrounds[0].with_parts(len(places), background),
        live_fraction=None if first.live_fraction is None else np.array(live),
        notes=tuple(dict.fromkeys(note for each in scans for note in each.notes)),
        truth=None,
    )
    return whole, np.array([i for i, _ in places])


def slice_shares(scan: Scan, grid: ImageGrid) -> np.ndarray:
    """(acquisition, z): each bed's share of its pass's sensitivity to a slice; NaN where the pass did not see it."""
    assert scan.acquisitions
    layout, beds = scan.layout, scan.acquisitions
    by_plane = np.ones(layout.n_planes) if scan.factors is None else scan.factors.max(axis=(1, 2))
    z_mm, index = np.unique(layout.plane_z_mm, return_inverse=True)
    half_plane = np.array([-0.5, 0.5]) * grid.voxel_size_mm[0]
    profile = (
        np.r_[z_mm[0] + half_plane[0], z_mm, z_mm[-1] + half_plane[1]],
        np.pad(np.bincount(index, by_plane), 1, "edge"),
    )
    weights = np.interp(grid.axis_mm(0) - beds.bed_mm[:, None], *profile, left=0, right=0) * scan.frame_scales[:, None]
    in_frame = beds.frame == np.arange(beds.n_frames)[:, None]
    with np.errstate(invalid="ignore"):
        return weights / (in_frame @ weights)[beds.frame]


def slice_times_s(scan: Scan, grid: ImageGrid) -> np.ndarray:
    """(frame, z): the mid-time of each slice, as the mean over the beds that saw it by their sensitivity; or NaN."""
    assert scan.acquisitions and scan.frames
    first = np.flatnonzero(np.diff(scan.acquisitions.frame, prepend=-1))
    return np.add.reduceat(slice_shares(scan, grid) * scan.frames.mid_s[:, None], first)
