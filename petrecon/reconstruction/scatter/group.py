"""The scatter of acquisitions that see the patient in one place."""

import math

import numpy as np
from scipy import ndimage

from petrecon.corrections import attenuation_factors
from petrecon.corrections.one_bed import near_bed
from petrecon.corrections.scatter import ScatterSimulation
from petrecon.corrections.tails import shares_beyond
from petrecon.data import DynamicImage, Scan, Volume
from petrecon.data.background import Cells
from petrecon.data.beds import has_beds
from petrecon.data.sinograms import ray_major
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.likelihood.system_model import SystemModel

_TAIL_SURVIVAL = 0.98
_BEYOND_MM = 100.0  # from farther beyond the end rings, little scatters into the scanner
_END_MM = 10.0  # the planes that are continued
_SCATTER_BLUR_RADII, _LEAST_AMPLITUDE, _MOST_COMPONENTS = 0.15, 0.003, 5


class ScatterGroup:
    """Its tails are the lines well clear of the patient.

    The patient goes on beyond the image, and scatters into the scanner from there. So the end planes are continued, and
    the tails' course along the axis says how much activity the continuations have.

    Attributes
    ----------
    members : the acquisitions, which are consecutive.
    weights : (acquisition, component), which make each one's activity, and so its scatter, from the components'.
    lines : each one's scatter, on the scale of `single_scatter`.
    sums : (4, acquisition), over the tails, of prompts less randoms, of prompts and of `lines` x efficiency; and of
        that over all lines.
    """

    def __init__(self, scan: Scan, model: SystemModel, members: np.ndarray) -> None:
        self._scan, self._model, self.members = scan, model, members
        self._slab, self._reach_mm = Cells.of(scan.layout).of_plane, scan.layout.plane_z_mm.max() + _BEYOND_MM
        mu_map = model.mu_map_in(members[len(members) // 2])
        clear = attenuation_factors(mu_map, scan.layout) > _TAIL_SURVIVAL
        tails = ndimage.minimum_filter1d(clear, 7, axis=-1) & (model.efficiency > 0)
        self._packed_tails, by_ray = np.packbits(tails), np.ascontiguousarray(ray_major(tails)).T.reshape(tails.shape)
        self._prompts, self._randoms = np.zeros((2, len(members), self._slab.max() + 1))
        for i, a in enumerate(members.tolist()):
            counts = scan.counts.sparse(a)
            counts = counts.where(counts.sample(by_ray))
            self._prompts[i] = np.bincount(self._slab[counts.columns], counts.values, self._slab.max() + 1)
            self._randoms[i] = self._by_slab(scan.background[a] * tails) if scan.background else 0
        self._bed_mm = model.acquisitions.bed_mm[members[0]]
        mu_map = scan.mu_map if scan.mu_map and has_beds(scan) else mu_map
        mu, grid = near_bed(mu_map.values, mu_map.scanner_grid(scan.to_ras), self._bed_mm, self._reach_mm)
        parts, grid = _continued(mu, grid, self._reach_mm)
        self._mu_map = Volume(parts.sum(axis=0), grid.affine(scan.to_ras), "1/mm", grid=grid)

    def _by_slab(self, lines: np.ndarray) -> np.ndarray:
        return np.bincount(self._slab, lines.sum(axis=(1, 2), dtype=float))

    def _in_scanner(self, activity: np.ndarray) -> tuple[np.ndarray, ImageGrid]:
        """Each acquisition's activity, with that of the neighbouring beds."""
        model = self._model
        if has_beds(self._scan):
            return near_bed(activity[model.frame_of[self.members]], model.grid, self._bed_mm, self._reach_mm)
        return np.stack([model.in_scanner(activity, a) for a in self.members]), model.projector.grid

    def simulate(self, activity: np.ndarray) -> None:
        """Set the attributes for an image, (frame, z, y, x)."""
        (frames, grid), scales = self._in_scanner(activity), self._scan.frame_scales[self.members]
        self.weights, components = _components(frames, scales, grid)
        parts, self._grid = _continued(components, grid, self._reach_mm)
        self._images, efficiency = parts.reshape(-1, *self._grid.shape), self._model.efficiency
        simulation = self.simulation(self._scan.layout)
        between_crystals = simulation.with_multiple_scatter()
        tails = np.unpackbits(self._packed_tails, count=efficiency.size).view(bool).reshape(efficiency.shape)
        counted = (efficiency * each for each in simulation.on_lines(between_crystals, is_signed=True))
        sums = np.array([np.r_[self._by_slab(each * tails), each.sum(dtype=float)] for each in counted])
        sums = self.weights @ sums.reshape(3, len(components), -1)  # (part, acquisition, slab or whole)
        net = self._prompts - self._randoms
        shares = shares_beyond(net.sum(axis=0), self._prompts.sum(axis=0), scales @ sums[..., :-1]).astype(np.float32)
        simulated = np.maximum(np.tensordot(shares, sums, 1), 0)
        self.sums = np.array(
            [net.sum(axis=1), self._prompts.sum(axis=1), simulated[:, :-1].sum(axis=1), simulated[:, -1]]
        )
        self.lines = simulation.on_lines(np.tensordot(np.kron(shares, self.weights), between_crystals, 1))
        self._images = np.tensordot(shares, parts, 1)

    def simulation(self, layout: SinogramLayout) -> ScatterSimulation:
        """Of the components, with their continuations."""
        affine = self._grid.affine(self._scan.to_ras)
        return ScatterSimulation(
            DynamicImage(self._images, affine, None, None, None, grid=self._grid), self._mu_map, layout
        )


def _continued(values: np.ndarray, grid: ImageGrid, reach_mm: float) -> tuple[np.ndarray, ImageGrid]:
    """(3, ..., z, y, x) out to ±`reach_mm`: the values, and their first and their last planes going on."""
    z_mm, dz = grid.axis_mm(0), grid.voxel_size_mm[0]
    before, after = (max(int(mm / dz), 0) * (len(z_mm) > 1) for mm in (reach_mm + z_mm[0], reach_mm - z_mm[-1]))
    longer, n, end = grid.padded(before, after), math.ceil(_END_MM / dz), before + len(z_mm)
    parts = np.zeros((3, *values.shape[:-3], *longer.shape), np.float32)
    parts[0, ..., before:end, :, :] = values
    parts[1, ..., :before, :, :] = values[..., :n, :, :].mean(axis=-3, keepdims=True)
    parts[2, ..., end:, :, :] = values[..., -n:, :, :].mean(axis=-3, keepdims=True)
    return parts, longer


def _components(frames: np.ndarray, scales: np.ndarray, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """Weights W and a few images c with frames ≈ W c, as far as scatter can tell.

    They are the principal components of the frames, smoothed and scaled to equal Poisson noise.
    """
    totals = np.maximum(frames.sum(axis=(1, 2, 3), dtype=float), 1e-30)
    gains = np.sqrt(scales / totals)
    smooth = gaussian_blur(frames, _SCATTER_BLUR_RADII * grid.radius_mm, grid.voxel_size_mm).reshape(len(frames), -1)
    energies, curves = np.linalg.eigh(gains[:, None] * (smooth @ smooth.T) * gains)
    curves = curves[:, energies >= _LEAST_AMPLITUDE**2 * energies[-1]][:, -_MOST_COMPONENTS:]
    curves, gains = curves.astype(np.float32), (gains / gains.max()).astype(np.float32)[:, None]
    return curves / gains, np.tensordot((curves * gains).T, frames, 1)
