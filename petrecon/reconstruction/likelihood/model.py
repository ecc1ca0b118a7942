"""What methods, solvers, priors and whitening may know of the scanner.

The counts of acquisition a, which measures frame t of the image x, are Poisson with mean

    ȳₐ = scales[t] fₐ (A Mₐ xₜ) + bₐ,      fₐ = shareₐ x efficiency x survivalₐ

Mₐ moves the image into the acquisition's pose and bed position, A integrates along the lines of response, shareₐ is the
acquisition's part of its frame, and bₐ is the background. Only bins or events that counted are ever evaluated; they are
called entries. `SinogramModel` is the one implementation. A projector for list mode, blocks or a GPU would be another.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from petrecon.data import Counts
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, across_axis
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.reconstruction.parameters import PARAMETERS

# Arrays with a value per entry: "counts" y, "factors" f and "offsets" b / f. Any others are the model's own.
# The factors only scale step sizes and floors, and are short floats. Whole counts may be integers.
Entries = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Resolution:
    """The lengths, in mm, that set how fine a structure the scan resolves. The TOF ones are 0 without TOF."""

    bin_mm: float
    pixel_mm: float
    psf_fwhm_mm: float
    tof_fwhm_mm: float = 0.0
    tof_bin_mm: float = 0.0
    warp_mm2: float = 0.0  # the part of the PSF's variance that moving the image supplies, on average

    @classmethod
    def of(cls, layout: SinogramLayout, grid: ImageGrid, psf_fwhm_mm: Fwhm) -> "Resolution":
        tof_ps = (layout.scanner.tof_fwhm_ps or 0.0, layout.tof_bin_ps or 0.0) if layout.is_tof else (0.0, 0.0)
        return cls(
            layout.central_bin_mm,
            max(grid.voxel_size_mm[1:]),
            across_axis(psf_fwhm_mm),
            *(t * MM_PER_PS for t in tof_ps),
        )

    @property
    def cell_mm(self) -> float:
        """The resolution element ℓ: the size of the smallest structure that the scan resolves well."""
        p = PARAMETERS
        return max(p.cell_bins * self.bin_mm, p.cell_psf * self.psf_fwhm_mm, p.cell_pixels * self.pixel_mm)


@dataclass(frozen=True)
class Views:
    """Some of the views that entries were made for: `numbers`, which start at place `first` of that list."""

    numbers: np.ndarray
    first: int = 0


class Projection(Protocol):
    """A Mₐ at the entries, and its transpose. It holds nothing of a sinogram's size, and travels to workers."""

    grid: ImageGrid

    def spans(self, frames: slice, entries: Entries, views: Views) -> list[tuple[int, slice]]:
        """For each acquisition of these frames: its image frame, and the range of its entries in these views."""

    def forward(
        self, images: np.ndarray, weights: np.ndarray, frames: slice, entries: Entries, views: Views, out: np.ndarray
    ) -> None:
        """Add A Mₐ xₜ to `out`, which has a value per entry.

        With `weights` (frame,), xₜ = weights[t] images[t]. With (frame, image), the images are components, and
        xₜ = Σₖ weights[t, k] images[k].
        """

    def adjoint(
        self,
        values: np.ndarray,
        mixing: np.ndarray | None,
        frames: slice,
        entries: Entries,
        views: Views,
        out: np.ndarray,
    ) -> None:
        """Set out[t] to gₜ = Σₐ Mₐᵀ Aᵀ values; or, with `mixing`, add Σₜ mixing[t, k] gₜ to out[k]."""


class SystemModel(Protocol):
    """The mean counts of a scan, as a function of an image (frame, z, y, x) on `grid`."""

    grid: ImageGrid
    resolution: Resolution
    projection: Projection
    scales: np.ndarray  # (frame,): duration x decay x live fraction / calibration
    frame_of: np.ndarray  # (acquisition,): the image frame that it measures
    field: np.ndarray  # (z, y, x): True where the model holds
    air: np.ndarray | None  # (y, x): True where the μ-map, if there is one, has air in every plane
    n_beds: int  # bed positions
    n_views: int  # subsets and workers divide the entries by view

    def entries(self, counts: Counts, frames: slice, views: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """The entries of a group of frames, in the order of `views`; and the counts there that nothing can explain."""

    def sensitivity(self, views: np.ndarray) -> np.ndarray:
        """Σₐ Mₐᵀ Aᵀ fₐ over these views: (frame, z, y, x), or (1, z, y, x) if all frames have the same."""

    def squared_factors(self) -> np.ndarray:
        """(z, y, x): Aᵀ f² of a typical frame."""

    def counts_in_dead_bins(self, counts: Counts) -> float:
        """How many counts lie where the efficiency is 0."""
