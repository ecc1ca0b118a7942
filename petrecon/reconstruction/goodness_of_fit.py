"""The image's counts against the measured ones, after a reconstruction."""

import math

import numpy as np

from petrecon.data import Scan
from petrecon.data.dispersion import dispersion
from petrecon.data.scan import applied_and_missing
from petrecon.errors import warn
from petrecon.reconstruction.likelihood.system_model import SystemModel

_VIEWS = 12
_BINS_AT_ONCE = 2**22  # or one view
_BLOCK_CELLS = 3  # within a block, the prior's own blur makes no misfit
_MOST_MISFIT = 0.05


def _in_blocks(scan: Scan, model: SystemModel, images: np.ndarray, a: int, views: np.ndarray) -> np.ndarray:
    """(2, block): the counts of acquisition `a` in some views, and their means."""
    layout = scan.layout
    mean = model.projector.forward(model.in_scanner(images, a), views) * model.factors(a)[:, views]
    mean *= np.float32(scan.frame_scales[a])
    if model.background:
        mean += model.background.per_bin(a, views)
    measured = scan.counts.sparse(a).in_views(views, layout.n_views).dense(mean.shape)
    block_mm = _BLOCK_CELLS * model.resolution.cell_mm
    tof, plane, view, bins = np.ix_(*map(np.arange, (layout.n_tof_bins, layout.n_planes, len(views), layout.n_bins)))
    along = ((layout.plane_z_mm - layout.plane_z_mm.min()) // block_mm).astype(int)[plane]
    across = (bins * layout.central_bin_mm // block_mm).astype(int)
    blocks = (((tof * (along.max() + 1) + along) * len(views) + view) * (across.max() + 1) + across).ravel()
    return np.array([np.bincount(blocks, (each * model.seen[:, views]).ravel()) for each in (measured, mean)])


def misfit(scan: Scan, model: SystemModel, images: np.ndarray) -> float:
    """The share of the busiest frame's counts that the image puts in the wrong place, beyond their noise.

    Counts y and their means ȳ are added up in blocks of some views. It is Σ √max((y - ȳ)² - 4 variance, 0) / Σ y.
    """
    layout, a = scan.layout, int(scan.counts.totals.argmax())
    views = np.unique(np.linspace(0, layout.n_views, _VIEWS, endpoint=False).astype(int))
    n_parts = min(math.ceil(len(views) * math.prod(layout.shape) / layout.n_views / _BINS_AT_ONCE), len(views))
    parts = [_in_blocks(scan, model, images, a, each) for each in np.array_split(views, n_parts)]
    y, expected = np.concatenate(parts, axis=1)
    variance = np.maximum(expected, 1) * max(dispersion(scan.counts, scan.factors), 1)
    return min(
        float(
            np.sqrt(np.maximum(np.square(y - expected) - 4 * variance, 0)).sum() / max(y.sum(), expected.sum(), 1e-30)
        ),
        1.0,
    )


def warn_of_misfit(scan: Scan, share: float, *, is_cut_short: bool) -> None:
    if share <= _MOST_MISFIT:
        return
    held = {name: scan.applied_corrections[name] for name in ("normalisation", "attenuation", "randoms", "scatter")}
    lacking = f"; the model has no {applied_and_missing(held)[1]}" * (not all(held.values()))
    causes = "raise --iterations, or " * is_cut_short + "check the norm, the μ-map, the background and any TOF keys"
    causes += ". In a chest, the usual cause is a CT that was taken at another breath" * held["attenuation"]
    warn(f"the image misplaces {share:.0%} of the counts, beyond their noise{lacking}; {causes}")
