"""PPXA as published: the Poisson term split into groups of rows that share no voxel (Pustelnik 2010, Algorithm 18)."""

import itertools
import math

import numpy as np

from petrecon.geometry.blur import along_zyx
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_taps, per_frame
from petrecon.projection import Projector
from petrecon.proximal.driver import Solver
from petrecon.proximal.parallel import Block, run_blocks
from petrecon.proximal.scalar import root
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.pilot.whitening import CountWhitening
from petrecon.reconstruction.solvers.box_block import BoxBlock
from petrecon.reconstruction.solvers.prior import Prior

_RELAXATION = 1.6
_DATA_WEIGHT = 2.0
_BOX_WEIGHT = 0.15


def partition(projector: Projector) -> list[np.ndarray]:
    """Masks over (column, bin) such that, within one view, the rows of a mask are orthogonal."""
    layout, grid = projector.layout, projector.grid
    blur = [
        2 * size * (len(gaussian_taps(along_zyx(projector.psf_fwhm_mm).max() / FWHM_PER_SIGMA / size)) - 1)
        for size in grid.voxel_size_mm
    ]
    radial = layout.radial_mm()[
        np.abs(layout.radial_mm()) < grid.radius_mm * 1.5 + max(blur[1:]) + 2 * layout.central_bin_mm
    ]
    narrowest = float(np.diff(radial).min())
    across = 2 * max(grid.voxel_size_mm[1:]) + math.hypot(*blur[1:]) + layout.central_bin_mm * (1 - 1 / projector.rays)
    stride = min(math.ceil(across / narrowest - 1e-9), layout.n_bins)
    # Along z a row is as wide as its interpolation and blur, and leans by its slope over their transaxial width.
    lean = np.abs(layout.segment_rise_mm).max() / layout.scanner.line_radius_mm * across
    along = 2 * grid.voxel_size_mm[0] + blur[0] + lean + layout.scanner.ring_spacing_mm
    sums_stride = math.ceil(2 * along / layout.scanner.ring_spacing_mm) if layout.scanner.n_rings > 1 else 1
    plane_class = layout.plane_segment * sums_stride + layout.plane_ring_sum % sums_stride
    classes = (np.arange(layout.n_tof_bins)[:, None] * (plane_class.max() + 1) + plane_class).ravel()
    return [
        np.outer(classes == c, np.arange(layout.n_bins) % stride == first)
        for c, first in itertools.product(np.unique(classes), range(stride))
    ]


def row_norms_squared(projector: Projector, masks: list[np.ndarray]) -> np.ndarray:
    """Σ A² of every row. A group's rows are orthogonal, so A Aᵀ of its mask gives them all at once."""
    layout, probes = projector.layout, np.array(masks, np.float32)
    norms = np.zeros((len(masks[0]), layout.n_views, layout.n_bins), np.float32)
    for view, part in itertools.product(
        np.arange(layout.n_views)[:, None], np.array_split(probes, -(-len(probes) // 32))
    ):
        images = projector.adjoint(part.reshape(len(part), *layout.shape[:-2], 1, -1), view)
        norms[:, view[0]] += (projector.forward(images, view).reshape(part.shape) * part).sum(axis=0)
    return norms.reshape(layout.shape)


class RowGroupBlock:
    """All R groups as one block. Their variables keep the form v_r = w + A_rᵀ s_r, so w and s hold them all.

    Each group has the weight η = `weight` / R and the identity as its operator.
    """

    def __init__(self, data: PoissonData, model: SystemModel, whitening: CountWhitening, weight: float) -> None:
        masks = partition(model.projector)
        self._projector, self._seen, self.n_groups = model.projector, model.seen, len(masks) * model.n_views
        self._counts, self._factors, self._offsets = model.dense_entries(data.counts)
        self._norms = np.where(model.seen, np.maximum(row_norms_squared(model.projector, masks), 1e-12), 1)
        self._scales = per_frame(whitening.scales)
        self._eta = weight / self.n_groups
        # The prox's step along each row, in the units of A x.
        gains = (whitening.likelihood_weight * self._scales**2 / self._eta).reshape(-1, *(1,) * len(model.layout.shape))
        self._steps = (gains * self._norms).astype(np.float32)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self._w, self._s = x.copy(), np.zeros_like(self._counts)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        projector = self._projector
        self._w += relaxation * (e - self._w)
        a = projector.forward(self._scales * self._w) + self._norms * self._s
        moved = root(a + self._offsets - self._steps * self._factors, self._steps * self._counts) - self._offsets
        c = self._seen * (moved - a) / self._norms
        self._s = (1 - relaxation) * self._s - relaxation * c
        rhs += self._eta / self._scales * projector.adjoint(c)
        return 0.0


def row_group_solver(
    data: PoissonData,
    model: SystemModel,
    whitening: CountWhitening,
    prior: Prior,
    x: np.ndarray,
    max_activity: float | None,
) -> tuple[Solver, int]:
    """Plain PPXA on the whitened frames `x`, which change in place, and its number of row groups.

    The groups follow from where the rows of a still scan's sinograms lie, so this solver alone needs that model.
    """
    rows = RowGroupBlock(data, model, whitening, _DATA_WEIGHT)
    blocks: list[Block] = [
        rows,
        BoxBlock(data.support, np.eye(len(x)), (max_activity or np.inf) / whitening.noise, _BOX_WEIGHT, 0 * x),
        *prior.blocks,
    ]
    for block in blocks:
        block.start(x, _RELAXATION)
    total = per_frame(_DATA_WEIGHT + _BOX_WEIGHT + prior.constant)
    return run_blocks(blocks, lambda rhs: rhs / total, x, x.copy(), _RELAXATION), rows.n_groups
