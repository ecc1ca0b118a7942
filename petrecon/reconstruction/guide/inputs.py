"""What the network sees: two quick images of all counts, on pixels and a scale that suit any scan."""

import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage

from petrecon._filters import gaussian_blur
from petrecon.data import Scan
from petrecon.data.rebinning import summed_in_time
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.em import em_epochs, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.sinogram_model import SinogramModel
from petrecon.reconstruction.pilot.whitening import whiten

# The weights were trained with these.
_SUBSETS, _EPOCHS = 12, (2, 8)
_PIXELS_PER_CELL, _MARGIN_CELLS, _PLANE_STEP_CELLS = 5, 1.5, 0.25
_NEIGHBOURS = ((0, 0), (1, 0), (0, -1), (1, -1), (0, 1), (1, 1), (1, -2), (1, 2))  # which image, how many steps away


def _interpolation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(target, source): cubic splines between evenly spaced positions, going on as the ends."""
    at = np.interp(target, source, np.arange(len(source)))[None]
    return np.transpose([ndimage.map_coordinates(row, at, mode="nearest") for row in np.eye(len(source))])


class GuideInputs:
    """OSEM of the sum of all frames, which is close to the first temporal component, after few and many updates.

    Attributes
    ----------
    images : (2, z, y, x) over the typical activity `level`, in pixels of a fifth of a resolution element, around the
        object. The planes are the grid's.
    facts : ln of the typical activity in noise units; the PSF's width and ln of the voxel's, in resolution elements; ln
        of that element's size; and whether there are several planes. Each is scaled to about ±1.
    """

    def __init__(self, scan: Scan, grid: ImageGrid, psf_fwhm_mm: float, folder: Path | None = None) -> None:
        summed = summed_in_time(scan)
        model = SinogramModel(summed, grid, psf_fwhm_mm=psf_fwhm_mm, voxel_means=True)
        data = PoissonData(model, summed.counts, n_subsets=min(_SUBSETS, model.n_views), folder=folder)
        epochs = enumerate(itertools.islice(em_epochs(data, uniform_start(data)), _EPOCHS[-1]), 1)
        images = np.concatenate([each.copy() for n, each in epochs if n in _EPOCHS])
        cell_mm, self._grid = model.resolution.cell_mm, grid
        whitening = whiten(data, gaussian_blur(images[:1], cell_mm / 2, grid.voxel_size_mm))
        inside, self._step = whitening.inside, _PLANE_STEP_CELLS * cell_mm / grid.voxel_size_mm[0]
        self.level = float(images[0][inside].sum() / whitening.relative_activity[inside].sum()) or 1.0
        self._to_pixels, self._to_grid = [], []
        for axis in (1, 2):
            own, pixel_mm = grid.axis_mm(axis), cell_mm / _PIXELS_PER_CELL
            low, high = own[inside.any(axis=(0, 3 - axis))][[0, -1]] + np.array([-1, 1]) * _MARGIN_CELLS * cell_mm
            pixels = low + pixel_mm * np.arange(2 * int((high - low) / pixel_mm / 2 + 1))
            self._to_pixels.append(_interpolation(own, pixels))
            self._to_grid.append(_interpolation(pixels, own))
        # Voxels much smaller than the pixels are averaged first.
        self._smoothing_mm = np.sqrt(max(pixel_mm**2 - (1.5 * grid.voxel_size_mm[2]) ** 2, 0))
        self.images = self.in_pixels(images / np.float32(self.level))
        signal = np.log(np.clip(self.level / whitening.noise[0], 1, 300) / 15)
        sizes = np.log([grid.voxel_size_mm[2] / cell_mm * 4, np.clip(cell_mm, 6, 18) / 11]) * 3
        self.facts = np.array(
            [signal, 4 * whitening.blur_cells - 1.6, *sizes.clip(-1.5, 1.5), grid.shape[0] > 1], np.float32
        )

    def in_pixels(self, images: np.ndarray) -> np.ndarray:
        """(image, z, y, x) from the grid's voxels."""
        smooth = gaussian_blur(images, self._smoothing_mm, self._grid.voxel_size_mm[1:])
        return self._to_pixels[0].astype(np.float32) @ smooth @ self._to_pixels[1].T.astype(np.float32)

    def on_grid(self, image: np.ndarray) -> np.ndarray:
        """(z, y, x) from the pixels."""
        return self._to_grid[0].astype(np.float32) @ image @ self._to_grid[1].T.astype(np.float32)

    def channels(self, z: int) -> np.ndarray:
        """(channel, y, x): both images in plane z and in the planes around it."""
        planes = np.arange(self.images.shape[1])
        places = (np.clip(z + steps * self._step, 0, planes[-1]) for _, steps in _NEIGHBOURS)
        shares = np.array([np.maximum(1 - np.abs(planes - place), 0) for place in places], np.float32)
        return np.array(
            [np.tensordot(own[own > 0], self.images[i][own > 0], 1) for (i, _), own in zip(_NEIGHBOURS, shares)]
        )
