"""The μ-map's pose, from the counts on lines that graze the skin.

Inside the body a μ-map says little about the activity, but both end at the skin. A line that passes within a few mm of
it, inside or out, has the mean counts

    ȳ = efficiency x (c exp(-A μ) A body + d) + background

where body is the μ-map's share of tissue in each voxel. The skin's activity c, and any scatter d that the background
lacks, are fitted for each small patch of lines. The pose is fitted to all patches, together with a thickening of the
body that takes up hair and errors in the PSF.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from petrecon.corrections.attenuation import WATER_PER_MM
from petrecon.corrections.motion.band import pose_derivatives
from petrecon.corrections.motion.registration import free_parameters
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.poses import parameter_metric, pose_matrices
from petrecon.kernels.filters import gaussian_blur
from petrecon.projection import Projector
from petrecon.projection.warp import Warp

_INNER_LEVEL, _OUTER_LEVEL = 0.8, 0.03  # of the body blurred by a cell: the lines pass between these two surfaces
_PATCH_CELLS = 1.0  # a patch's length along the scanner
_SECTORS = 6  # errors are taken as independent between so many ranges of views, on each side
_LEAST_EDGE_SHIFT = 0.12  # RMS over the outline, per mm that the body's points move
_WIDEST_CELLS = 10.0  # the standard deviation of what is not fitted


@dataclass(frozen=True)
class Lines:
    """Some views of the sinograms, added up over TOF bins and over spans in one pose: (plane, view, bin) each."""

    layout: SinogramLayout
    views: np.ndarray
    counts: np.ndarray
    background: np.ndarray
    efficiency: np.ndarray


@dataclass(frozen=True)
class OutlineFit:
    """`pose` takes the μ-map to where the counts saw it, and `covariance` is of its parameters about the centre.

    `misfit_mm` is the median distance that is left between the outlines, over the patches that see an edge.
    """

    pose: np.ndarray
    covariance: np.ndarray
    misfit_mm: float


def _without(columns: np.ndarray, regressors: list[np.ndarray], patches: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row of `columns` less its weighted least-squares fit by the regressors, patch by patch (Gram-Schmidt)."""
    rows = np.vstack([*regressors, columns])
    for i in range(len(regressors)):
        unit = rows[i] * weights / np.maximum(np.bincount(patches, weights * rows[i] ** 2), 1e-12)[patches]
        for row in rows[i + 1 :]:
            row -= rows[i] * np.bincount(patches, unit * row)[patches]
    return rows[len(regressors) :]


class Outline:
    """A μ-map in 1/mm, (z, y, x) on `grid`, and the lines to compare its outline with. `hardware` stays where it is."""

    def __init__(
        self, lines: Lines, mu: np.ndarray, hardware: np.ndarray, grid: ImageGrid, cell_mm: float, psf_fwhm_mm: float
    ) -> None:
        self.lines, self.grid, self.cell_mm, self.free = lines, grid, cell_mm, free_parameters(grid)
        self.projector, size = Projector(lines.layout, grid), grid.voxel_size_mm
        body = np.minimum(mu * ~hardware / np.float32(WATER_PER_MM), 1)
        # Moving the body blurs it too, with a variance of a sixth of a squared voxel.
        self.body = gaussian_blur(body, float(np.sqrt(max(psf_fwhm_mm**2 - 0.92 * size[2] ** 2, 0))), size)
        self.depth = gaussian_blur(body, cell_mm, size)
        touching = (mu * hardware > 0.3 * WATER_PER_MM) & (self.depth > _OUTER_LEVEL)
        fixed = self.projector.forward(np.stack([mu * hardware, touching]), lines.views)
        self.efficiency = lines.efficiency * np.exp(-fixed[0])
        self.usable = (fixed[1] < 0.1 * cell_mm) & (lines.efficiency > 0)
        self.points = grid.points_mm(np.ones(grid.shape, bool)).T.astype(np.float32)

    def _linearised(self, pose: np.ndarray, centre_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which lines graze the skin; exp(-A μ) A body on those; and its derivatives by the thickness and the pose."""
        grid, warp = self.grid, Warp(self.grid, self.grid, pose)
        body, depth = warp.forward(self.body), warp.forward(self.depth)
        gradient = np.array(
            [np.gradient(body, grid.voxel_size_mm[a], axis=a) if body.shape[a] > 1 else 0 * body for a in (2, 1, 0)]
        ).reshape(3, -1)
        derivatives = pose_derivatives(gradient, self.points - centre_mm[:, None].astype(np.float32))[self.free]
        images = np.vstack(
            [
                [body.ravel(), (depth > _INNER_LEVEL).ravel(), (depth > _OUTER_LEVEL).ravel()],
                np.linalg.norm(gradient, axis=0),
                derivatives,
            ],
            dtype=np.float32,
        )
        chord, inner, outer, *changes = self.projector.forward(images.reshape(-1, *grid.shape), self.lines.views)
        grazing = self.usable & (inner < 0.5 * self.cell_mm) & (outer > 0.5 * self.cell_mm)
        survival = np.exp(-WATER_PER_MM * chord[grazing]) * self.efficiency[grazing]
        slope = survival * (1 - WATER_PER_MM * chord[grazing])
        return grazing, survival * chord[grazing], np.array([slope * each[grazing] for each in changes], float)

    def fit(self, pose: np.ndarray, moments: np.ndarray) -> OutlineFit | None:
        """Gauss-Newton from `pose`: first with one c for all lines, which finds large offsets, and then by patches."""
        lines, layout, cell_mm, free = self.lines, self.lines.layout, self.cell_mm, self.free
        centre, metric, is_local = moments[:3, 3], parameter_metric(moments), False
        middle_mm, scales = self._radial_mm(centre), linalg.block_diag(1, metric[np.ix_(free, free)])
        for iteration in range(16):
            grazing, model, derivatives = self._linearised(pose, centre)
            plane, view, bins = np.nonzero(grazing)
            counts, net = lines.counts[grazing], (lines.counts - lines.background)[grazing]
            if not model.any() or net @ model <= 0:
                return None
            side = layout.radial_mm()[bins] > middle_mm[view]
            along = ((layout.plane_z_mm[plane] - layout.plane_z_mm.min()) / (_PATCH_CELLS * cell_mm)).astype(int)
            patches = (along * len(lines.views) + view) * 2 + side
            clusters = (along // 3 * _SECTORS + view * _SECTORS // len(lines.views)) * 2 + side
            own = patches if is_local else np.zeros_like(patches)
            skin = (np.bincount(own, net) / np.maximum(np.bincount(own, model), 1e-9))[own]
            skin = np.clip(skin, 0, 5 * max(np.median(skin), 0))
            weights = 1 / (skin * model + lines.background[grazing] + 0.3 * counts.mean() + 1e-9)
            regressors = [model, self.efficiency[grazing]] if is_local else [model]
            *design, residual = _without(np.vstack([skin * derivatives, net]), regressors, own, weights)
            # Each patch measures one offset of the edge. None may count for more than a twentieth of a cell's error,
            # since the skin is not uniform; and one that is far from the others counts for less.
            information = np.bincount(patches, weights * design[0] ** 2) + 1e-12
            offsets_mm = np.bincount(patches, weights * design[0] * residual) / information
            sharp = information > (0.2 * cell_mm) ** -2
            if sharp.sum() < 4:
                return None
            departures_mm = np.abs(offsets_mm - np.median(offsets_mm[sharp]))
            misfit_mm = float(np.median(departures_mm[sharp]))
            variance = (0.05 * cell_mm) ** 2 + (misfit_mm**2 + 0.25 * departures_mm**2)
            weighted = design * weights / (1 + information * variance)[patches]
            # A move that hardly shifts the edge, such as a round body's about its axis, is not fitted.
            normal = weighted @ np.transpose(design)
            strengths, directions = linalg.eigh(normal, scales)
            is_seen = strengths > _LEAST_EDGE_SHIFT**2 * normal[0, 0]
            inverse = (directions / np.where(is_seen, strengths, np.inf)) @ directions.T
            solution, step = inverse @ (weighted @ residual), np.zeros(6)
            step[free] = solution[1:]
            step_mm = float(np.sqrt(step @ metric @ step))
            pose = pose_matrices(step * min(1, 0.5 * cell_mm / (step_mm + 1e-9)), centre) @ pose
            if is_local and step_mm < 0.02 * cell_mm:
                break
            is_local |= step_mm < 0.12 * cell_mm or iteration >= 9
        else:
            return None
        scores = np.array([np.bincount(clusters, each) for each in weighted * (residual - solution @ design)])
        unknown = (directions * ~is_seen) @ directions.T * (_WIDEST_CELLS * cell_mm) ** 2
        covariance = np.linalg.inv(metric) * (_WIDEST_CELLS * cell_mm) ** 2
        covariance[np.ix_(free, free)] = (inverse @ scores @ scores.T @ inverse + unknown)[1:, 1:]
        return OutlineFit(pose, covariance, misfit_mm)

    def _radial_mm(self, point_mm: np.ndarray) -> np.ndarray:
        """Per view, the radial position of the line through a point."""
        spot = np.exp(-np.square(self.points[:2] - point_mm[:2, None]).sum(axis=0) / self.cell_mm**2)
        profile = self.projector.forward(spot.reshape(self.grid.shape), self.lines.views).sum(axis=0)
        return self.lines.layout.radial_mm()[profile.argmax(axis=1)]
