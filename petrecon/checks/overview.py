"""A scan's sinograms added up over TOF bins and a few frames, and over planes into slabs."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from petrecon.corrections.one_bed import at_bed, bed_positions_mm
from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.data.dispersion import dispersion
from petrecon.errors import InputError, warn

LEAST_EFFECT = 0.01  # on the activity. A fault that does less is not mentioned
MATTER_PER_MM = 0.001  # a tenth of water's μ; lungs have three times that
_MOST_FRAMES = 5
_SOURCE_BINS = 13  # a marker or an injection line covers fewer, once it is smoothed
_SLAB_BINS = 8  # a slab's thickness, and twice the width over which sinograms are smoothed, in radial bins
_BODY_LEVEL = 0.25  # of the typical line through the patient. Scatter stays below it
_RAW_BODY_LEVEL = 0.7  # the same without attenuation correction, where scatter is a larger part


def refuse(cause: str, cure: str, *, insist: bool) -> None:
    """A fault that cannot be mended ends the run, unless the user would `insist`."""
    if not insist:
        raise InputError(f"{cause}; {cure}, or go on with --insist")
    warn(f"{cause}; {cure}")


def box_sums(values: np.ndarray, axis: int, width: int, *, wraps: bool = False) -> np.ndarray:
    """Running sums over an odd number of samples, with zeros beyond the ends unless it wraps."""
    pads = [(width // 2 + 1, width // 2) if each == axis else (0, 0) for each in range(values.ndim)]
    sums = np.moveaxis(
        np.cumsum(np.pad(values, pads, "wrap" if wraps else "constant"), axis=axis, dtype=float), axis, 0
    )
    return np.moveaxis(sums[width:] - sums[:-width], 0, axis)


def smoothed(values: np.ndarray) -> np.ndarray:
    """Sums over neighbouring views and bins of (slab, view, bin)."""
    return box_sums(box_sums(values, 1, 3), 2, _SLAB_BINS // 2 + 1)


class Overview:
    """`prompts` and `background` are (frame, slab, view, bin) for the acquisitions `frames`, and `factors` is one such.

    `whole` and `whole_background` are those frames' sums in every plane: (plane, view, bin). `pose` is the busiest
    frame's, and frames in other poses are left out.
    `noise` is the data's standard deviation over that of counts.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, layout, totals = scan, scan.layout, scan.counts.totals
        self.noise = float(np.sqrt(dispersion(scan.counts, scan.factors)))
        busiest, usable = int(totals.argmax()), totals > 0.02 * totals.max()
        self.pose = scan.acquisitions.poses[busiest] if scan.acquisitions else np.eye(4)
        if scan.acquisitions:
            usable &= np.abs(scan.acquisitions.poses - self.pose)[:, :3] @ [80, 80, 50, 1] @ np.ones(3) < 5
        spread = np.flatnonzero(usable)[np.linspace(0, usable.sum() - 1, _MOST_FRAMES - 1).astype(int)]
        self.frames = sorted({busiest, *spread.tolist()})
        self.slab_mm, self.first_mm = _SLAB_BINS * layout.central_bin_mm, float(layout.plane_z_mm.min())
        # Steep lines would smear the slabs.
        rise_mm = np.abs(layout.segment_rise_mm)
        self.is_level = (rise_mm <= max(4 * self.slab_mm, rise_mm.min()))[layout.plane_segment]
        self._slabs = np.where(self.is_level, self.slab_of(layout.plane_z_mm), -1)
        (self.whole, self.whole_background), prompts, background = np.zeros((2, *layout.shape[-3:]), np.float32), [], []
        for t in self.frames:
            dense = scan.counts.sparse(t).dense(self.whole.shape)
            self.whole += dense
            prompts.append(self.in_slabs(dense))
            expected = scan.expected_background.summed_over_tof(t) if scan.expected_background else 0 * dense
            self.whole_background += expected
            background.append(self.in_slabs(expected))
        self.prompts, self.background = np.array(prompts), np.array(background)
        self.factors = self.in_slabs(np.ones_like(self.whole) if scan.factors is None else scan.factors)

    def slab_of(self, z_mm: np.ndarray) -> np.ndarray:
        return np.floor((z_mm - self.first_mm) / self.slab_mm + 1e-6).astype(int)

    def in_slabs(self, sinogram: np.ndarray) -> np.ndarray:
        return np.array([sinogram[self._slabs == slab].sum(axis=0) for slab in range(self._slabs.max() + 1)])

    @cached_property
    def net(self) -> np.ndarray:
        """(slab, view, bin): prompts less background."""
        return (self.prompts - self.background).sum(axis=0)

    @cached_property
    def through_body(self) -> np.ndarray:
        """(slab, view, bin): the lines whose prompts stand well above the floor that randoms and scatter make."""
        counts, factors = smoothed(self.prompts.sum(axis=0)), smoothed(self.factors)
        alive = factors > 1e-6 * factors.max()
        lines = counts / np.where(alive, factors, np.inf)
        floor = max(float(np.percentile(np.mean(lines, axis=(0, 1))[alive.any(axis=(0, 1))], 10)), 0.0)
        excess, typical = lines - floor, 0.0
        for _ in range(3):
            above = excess[excess > (_BODY_LEVEL * typical or max(excess.mean(), 0))]
            typical = float(np.median(above)) if len(above) else 0.0
        is_clear = counts - floor * factors > 4 * np.sqrt(floor * factors + 0.5) * self.noise
        body = (excess > _BODY_LEVEL * typical) & is_clear
        if not body.any():
            return body
        # A misplaced μ-map leaves the patient's own lines uncorrected, and so faint beside the corrected ones.
        uncorrected = counts / np.percentile(factors, 95, axis=(1, 2), keepdims=True).clip(1e-30) - floor
        return body | (is_clear & (uncorrected > _RAW_BODY_LEVEL * np.median(uncorrected[body])))

    @cached_property
    def through_bulk(self) -> np.ndarray:
        """Those lines without the ones that meet only a small source beside the body."""
        return ndimage.grey_opening(self.through_body, (1, 1, _SOURCE_BINS))

    @cached_property
    def through_activity(self) -> np.ndarray:
        """(slab, view, bin): the lines near the body, or near a small source that shows in any frame."""
        factors, found = smoothed(self.factors).clip(1e-30), self.through_body.copy()
        for prompts in (*self.prompts, self.prompts.sum(axis=0)):
            counts = smoothed(prompts)
            floor = ndimage.grey_opening(counts / factors, (1, 1, _SOURCE_BINS)) * factors
            found |= counts - floor > np.maximum(4 * np.sqrt(counts) * self.noise, floor)
        return box_sums(found, 2, 9) > 0

    @cached_property
    def through_matter(self) -> np.ndarray | None:
        """(slab, view, bin): the lines that are attenuated, if that is known."""
        scan = self.scan
        if scan.mu_map is None:
            if scan.survival is None:
                return None
            return box_sums(self.in_slabs((scan.survival > 0) & (scan.survival < 0.98)), 2, 5) > 0
        grid = scan.mu_map.scanner_grid(scan.to_ras)
        steps = [max(int(2 * scan.layout.central_bin_mm / size), 1) for size in grid.voxel_size_mm]
        sampled = np.zeros(grid.shape, bool)
        sampled[:: steps[0], :: steps[1], :: steps[2]] = True
        points_mm = grid.points_mm(sampled & (scan.mu_map.values > MATTER_PER_MM))
        if grid.shape[0] == 1:
            points_mm[:, 2] = 0
        reach_mm = -self.first_mm + steps[0] * grid.voxel_size_mm[0]
        return self.lines_through(points_mm[np.abs(points_mm[:, 2]) <= reach_mm], steps[2] * grid.voxel_size_mm[2])

    @cached_property
    def tails(self) -> np.ndarray:
        """(slab, view, bin): the lines beside the patient, which count only background."""
        tails = ~self.through_activity & (self.factors > 0)
        if self.through_matter is not None:
            return tails & ~self.through_matter
        # A faint body around a hot organ could pass for tails, so only the quietest lines count.
        prompts, factors = (smoothed(each).sum(axis=(0, 1)) for each in (self.prompts.sum(axis=0), self.factors))
        profile = prompts / factors.clip(1e-30)
        return tails & (profile <= np.percentile(profile, 20))

    def on_planes(self, lines: np.ndarray) -> np.ndarray:
        """From (slab, view, bin) to (plane, view, bin)."""
        return lines[np.minimum(self.slab_of(self.scan.layout.plane_z_mm), len(lines) - 1)]

    def share_on(self, lines: np.ndarray) -> float:
        """The share of the patient's counts that lie on some lines."""
        net = self.net if self.net.sum() > 0.1 * self.prompts.sum() else self.prompts.sum(axis=0)
        return float(net[lines & self.through_body].sum() / max(net[self.through_body].sum(), 1e-30))

    def lines_through(self, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
        """(slab, view, bin): the lines that pass near any of some points (n, 3) of the image, in this pose."""
        layout, points = self.scan.layout, points_mm @ self.pose[:3, :3].T + self.pose[:3, 3]
        met, radial_mm = np.zeros(self.factors.shape), layout.radial_mm()
        slabs = np.clip(self.slab_of(points[:, 2]), 0, len(met) - 1)
        # A slab holds several planes, whose points mostly repeat each other.
        rows = np.column_stack([points[:, :2], slabs])[np.lexsort([slabs, *points[:, :2].T])]
        rows = rows[np.diff(rows, axis=0, prepend=np.nan).any(axis=1)]
        points, slabs = rows[:, :2], rows[:, 2].astype(int)
        for view, angle in enumerate(layout.view_angles_rad):
            met[slabs, view, np.searchsorted(radial_mm[1:], points @ [np.cos(angle), np.sin(angle)])] = 1
        return box_sums(met, 2, 2 * int(np.ceil(margin_mm / layout.central_bin_mm)) + 1) > 0.5


def overviews_by_bed(scan: Scan) -> dict[float, Overview]:
    """By the bed's position in mm, with the busiest first."""
    if has_beds(scan):
        return {mm: Overview(at_bed(scan, mm)) for mm in bed_positions_mm(scan)}
    return {float(scan.acquisitions.bed_mm[0]) if scan.acquisitions else 0.0: Overview(scan)}
