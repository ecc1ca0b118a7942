"""The resolution element: the length in which the default method measures everything."""

from dataclasses import dataclass

from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, across_axis
from petrecon.geometry.scanner import MM_PER_PS


@dataclass(frozen=True)
class Resolution:
    """The lengths, in mm, that set how fine a structure the scan resolves. The TOF ones are 0 without TOF."""

    bin_mm: float
    pixel_mm: float
    psf_fwhm_mm: float
    tof_fwhm_mm: float = 0.0
    tof_bin_mm: float = 0.0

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
        """The resolution element ℓ: the size of the smallest structure that the scan resolves well.

        It is the largest of four bins, twice the PSF's FWHM, and two pixels.
        """
        return max(4 * self.bin_mm, 2 * self.psf_fwhm_mm, 2 * self.pixel_mm)
