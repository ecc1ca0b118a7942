"""The scatter of acquisitions that see the patient in one place."""

import math

import numpy as np
from scipy import ndimage

from petrecon.checks.overview import Overview
from petrecon.corrections import attenuation_factors
from petrecon.corrections.one_bed import near_bed
from petrecon.corrections.scatter import BEYOND_MM, ScatterSimulation
from petrecon.corrections.tails import fitted_parts
from petrecon.data import DynamicImage, Scan, Volume
from petrecon.data.background import Cells
from petrecon.data.beds import has_beds
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.likelihood.system_model import SystemModel

_TAIL_SURVIVAL = 0.98
_RINGS = 8  # of distances from the axis, in which the tails are summed
_END_MM = 10.0  # the planes that are continued
_SCATTER_BLUR_RADII, _LEAST_AMPLITUDE, _MOST_COMPONENTS = 0.15, 0.003, 5


class ScatterGroup:
    """Its tails are the lines well clear of the patient, and of any source beside the patient.

    The patient goes on beyond the image, and scatters into the scanner from there. So the end planes are continued, and
    the tails' course along the axis says how much activity the continuations have.

    Attributes
    ----------
    members : the acquisitions, which are consecutive.
    weights : (acquisition, component), which make each one's activity, and so its scatter, from the components'.
    lines : each one's scatter, on the scale of `single_scatter`.
    flat : each one's prompt gammas, or other background without a shape, on that scale.
    sums : (5, acquisition). Over the tails: prompts less randoms; prompts; (`lines` + `flat`) x efficiency. Over all
        lines: `lines` x efficiency; `flat` x efficiency.
    scale : the factor that the tails put on the simulation, and that `lines` holds.
    unscaled_in_tails : the counts that the simulation puts there without that factor.
    """

    def __init__(self, scan: Scan, model: SystemModel, members: np.ndarray, overview: Overview) -> None:
        self._scan, self._model, self.members = scan, model, members
        self._has_gammas = bool(scan.nuclide and scan.nuclide.has_prompt_gammas)
        self._slab, self._reach_mm = Cells.of(scan.layout).of_plane, scan.layout.plane_z_mm.max() + BEYOND_MM
        mu_map = model.mu_map_in(members[len(members) // 2])
        clear = attenuation_factors(mu_map, scan.layout) > _TAIL_SURVIVAL
        tails = ndimage.minimum_filter1d(clear, 7, axis=-1) & (model.efficiency > 0)
        if (clear := tails & ~overview.on_planes(overview.through_activity)).sum() > tails.sum() / 2:
            tails = clear
        self._packed_tails = np.packbits(tails)
        radial = np.abs(scan.layout.radial_mm())
        self._rings = np.eye(_RINGS, dtype=np.float32)[(radial / radial.max() * (_RINGS - 0.01)).astype(int)]
        self._prompts = np.array([self._by_cell(scan.counts.sparse(a).dense(tails.shape) * tails) for a in members])
        self._randoms = np.array(
            [self._by_cell(scan.background[a] * tails) if scan.background else 0 * self._prompts[0] for a in members]
        )
        self._efficiency = self._by_cell(model.efficiency * tails)
        self._bed_mm = model.acquisitions.bed_mm[members[0]]
        mu_map = scan.mu_map if scan.mu_map and has_beds(scan) else mu_map
        mu, grid = near_bed(mu_map.values, mu_map.scanner_grid(scan.to_ras), self._bed_mm, self._reach_mm)
        parts, grid = _continued(mu, grid, self._reach_mm)
        self._mu_map = Volume(parts.sum(axis=0), grid.affine(scan.to_ras), "1/mm", grid=grid)

    def _by_cell(self, lines: np.ndarray) -> np.ndarray:
        """Sums by (slab, distance from the axis)."""
        return np.eye(self._slab.max() + 1)[self._slab].T @ (lines.sum(axis=1) @ self._rings)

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
        sums = np.array([np.r_[self._by_cell(each * tails).ravel(), each.sum(dtype=float)] for each in counted])
        sums = self.weights @ sums.reshape(3, len(components), -1)  # (part, acquisition, cell or whole)
        net, decays = self._prompts - self._randoms, frames.sum(axis=(1, 2, 3), dtype=float)
        by_part = (scales @ sums[..., :-1]).reshape(3, *net.shape[1:])
        decays *= by_part[0].sum() / max(scales @ decays * self._efficiency.sum(), 1e-30)  # as large as the scatter
        flat = scales @ decays * self._efficiency if self._has_gammas or self._scan.background is None else None
        fitted = fitted_parts(net.sum(axis=0), self._prompts.sum(axis=0), by_part, flat, is_due=self._has_gammas)
        shares, flat_share = fitted[:3].astype(np.float32), fitted[3]
        self.scale, self.flat, self.unscaled_in_tails = shares[0], flat_share * decays, float(by_part.sum())
        simulated = np.maximum(np.tensordot(shares, sums, 1), 0)
        in_tails = simulated[:, :-1].sum(axis=1) + self.flat * self._efficiency.sum()
        totals = simulated[:, -1], self.flat * efficiency.sum(dtype=float)
        self.sums = np.array([net.sum(axis=(1, 2)), self._prompts.sum(axis=(1, 2)), in_tails, *totals])
        self.lines = simulation.on_lines(np.tensordot(np.kron(shares, self.weights), between_crystals, 1))
        self._images = np.tensordot(shares + np.float32(1e-6), parts, 1)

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
