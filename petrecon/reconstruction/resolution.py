"""The resolution element: the length in which the default method measures everything."""

from dataclasses import dataclass

from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, across_axis
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.reconstruction.parameters import PARAMETERS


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
