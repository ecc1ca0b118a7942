"""The system matrix A, in mm."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, along_zyx
from petrecon.geometry.grid import scanner_to_ras
from petrecon.kernels.compiling import in_runs, thread_count, using_threads
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur, mix
from petrecon.kernels.simd import aligned_empty
from petrecon.projection import _kernels
from petrecon.projection.plan import make_plan
from petrecon.proximal.protocols import Operator

MAX_RAYS = 32
_GROUP_PLANES = 256  # of all frames in a group: more gain no speed, and each thread has a copy of them
_MAX_GROUP = 32


def column_type(shape: tuple[int, ...]) -> np.dtype:
    """The smallest type for the `columns` of sinograms of this shape. The kernels are compiled once for each type."""
    return np.min_scalar_type(math.prod(shape[:-2]) - 1)


def frames_per_group(n_planes: int) -> int:
    """How many images of so many planes share one tracing of the rays."""
    return min(2 ** int(math.log2(max(_GROUP_PLANES / n_planes, 1))), _MAX_GROUP)


def _in_vectors(mixing: np.ndarray | None) -> np.ndarray:
    """Rows of whole vectors, or none."""
    if mixing is None:
        return np.zeros((0, 0), np.float32)
    return np.ascontiguousarray(np.pad(mixing, ((0, 0), (0, -mixing.shape[1] % _kernels.LANES))), np.float32)


def _is_tensor(values: Any) -> bool:
    return "torch" in sys.modules and isinstance(values, sys.modules["torch"].Tensor)


def _rays_needed(layout: SinogramLayout, grid: ImageGrid) -> int:
    return min(max(math.ceil(layout.central_bin_mm / min(grid.voxel_size_mm[1:]) - 0.15), 1), MAX_RAYS)


def psf_left(fwhm_mm: Fwhm, layout: SinogramLayout, grid: ImageGrid, rays: int | None = None) -> Fwhm:
    """The Gaussian with which the projector's whole blur is `fwhm_mm`.

    Across the axis it blurs by itself. Linear interpolation has the variance (Δx cos θ)² / 6, which is 0.136 Δx² on
    average, and n rays across a bin add Δs² (1 - 1 / n²) / 12.
    """
    n = rays or _rays_needed(layout, grid)
    own_mm2 = 0.136 * grid.voxel_size_mm[2] ** 2 + layout.central_bin_mm**2 * (1 - n**-2) / 12
    z, y, x = np.sqrt(np.maximum(along_zyx(fwhm_mm) ** 2 - FWHM_PER_SIGMA**2 * own_mm2 * np.array([0, 1, 1]), 0))
    return float(x), float(y), float(z)


class Projector(Operator):
    """Line integrals of (frame, z, y, x) images by Joseph's method, and the exact adjoint.

    As an operator of `petrecon.proximal` it maps one (z, y, x) image to one ([TOF,] plane, view, bin) sinogram.
    `forward` and `adjoint` also take PyTorch's tensors, on any device, with any leading axes, and pass gradients on.

    Parameters
    ----------
    rays : lines averaged across each bin. By default there are enough to meet every pixel. Except with
        `rays=1`, a bin also averages the image planes within its axial width.
    psf_fwhm_mm : a Gaussian resolution model, applied to the image first.
    radius_mm : lines are followed only this far from the axis.
    """

    def __init__(
        self,
        layout: SinogramLayout,
        grid: ImageGrid,
        *,
        rays: int | None = None,
        psf_fwhm_mm: Fwhm = 0.0,
        radius_mm: float = math.inf,
    ) -> None:
        if rays is not None and not 1 <= rays <= MAX_RAYS:
            raise InputError(f"rays is {rays}; give 1 to {MAX_RAYS}")
        self._fwhm_zyx_mm = along_zyx(psf_fwhm_mm)
        self.layout, self.grid, self.psf_fwhm_mm = layout, grid, psf_fwhm_mm
        self.input_shape, self.output_shape = grid.shape, layout.shape
        self.rays = rays or _rays_needed(layout, grid)
        self._plan, self._axial = make_plan(layout, grid, self.rays, radius_mm, float(self._fwhm_zyx_mm[0]), rays != 1)
        self._options: dict = {"rays": rays, "psf_fwhm_mm": psf_fwhm_mm, "radius_mm": radius_mm}
        self._on_devices: dict[Any, Any] = {}
        self._all_columns = np.zeros(0, column_type(layout.shape))

    def without_tof(self) -> "Projector":
        """The projector onto the sums of the TOF bins."""
        return Projector(self.layout.without_tof(), self.grid, **self._options) if self.layout.is_tof else self

    @property
    def frames_per_group(self) -> int:
        """How many frames share one tracing of the rays."""
        return frames_per_group(self._plan.nz)

    def groups(self, n_frames: int) -> Iterator[slice]:
        step = self.frames_per_group
        return (slice(start, min(start + step, n_frames)) for start in range(0, n_frames, step))

    def forward(self, image: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """([frame,] z, y, x) to ([frame,] [TOF,] plane, view, bin), for all views or the listed ones."""
        if _is_tensor(image):
            return self._of_tensors(image, views, is_adjoint=False)
        if image.shape[-3:] != self.grid.shape or image.ndim > 4:
            raise InputError(f"the image has shape {image.shape}; this projector takes ([frame,] *{self.grid.shape})")
        views = self._views(views)
        frames = image.reshape(-1, *self.grid.shape)
        out = np.zeros((len(frames), len(views), self.layout.n_bins, *self.layout.shape[:-2]), np.float32)
        for group in self.groups(len(frames)):
            self.forward_at(
                frames[group], views, self._dense_pointers(group, views), self._all_columns, out[group].ravel()
            )
        sinograms = np.moveaxis(out, (1, 2), (-2, -1))
        return sinograms if image.ndim == 4 else sinograms[0]

    def adjoint(self, sinogram: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Back-projection: the transpose of `forward`."""
        if _is_tensor(sinogram):
            return self._of_tensors(sinogram, views, is_adjoint=True)
        views = self._views(views)
        shape = (*self.layout.shape[:-2], len(views), self.layout.n_bins)
        if sinogram.shape not in (shape, (len(sinogram), *shape)):
            raise InputError(f"the sinogram has shape {sinogram.shape}; this projector takes ([frame,] *{shape})")
        frames = np.moveaxis(sinogram if sinogram.ndim > len(shape) else sinogram[None], (-2, -1), (1, 2))
        out = np.empty((len(frames), *self.grid.shape), np.float32)
        for group in self.groups(len(frames)):
            values = np.ascontiguousarray(frames[group], np.float32).ravel()
            self.adjoint_at(values, views, self._dense_pointers(group, views), self._all_columns, out[group])
        return out if sinogram.ndim > len(shape) else out[0]

    def on(self, device: Any) -> Any:
        """Its `TensorProjector` on a PyTorch device."""
        from petrecon.projection.tensors import TensorProjector

        if device not in self._on_devices:
            axial = np.eye(self.grid.shape[0]) if self._axial is None else self._axial
            sides = zip(self.grid.shape[1:], self._fwhm_zyx_mm[1:], self.grid.voxel_size_mm[1:])
            blurs = (gaussian_blur(np.eye(n)[:, None], fwhm_mm, (mm, mm))[:, 0] for n, fwhm_mm, mm in sides)
            self._on_devices[device] = TensorProjector(self._plan, [axial, *blurs], device)
        return self._on_devices[device]

    def _of_tensors(self, values: Any, views: np.ndarray | None, *, is_adjoint: bool) -> Any:
        listed, layout = self._views(views).tolist(), self.layout
        sinogram = (*layout.shape[:-2], len(listed), layout.n_bins)
        given, result = (sinogram, self.grid.shape) if is_adjoint else (self.grid.shape, sinogram)
        if tuple(values.shape[-len(given) :]) != given:
            raise InputError(f"the tensor has shape {tuple(values.shape)}; this projector takes (..., *{given})")
        flat = values.reshape(-1, *((layout.n_tof_bins, *sinogram[-3:]) if is_adjoint else given))
        found = self.on(values.device).apply(flat, listed, is_adjoint=is_adjoint)
        return found.reshape(*values.shape[: -len(given)], *result)

    def forward_at(
        self,
        frames: np.ndarray,
        views: np.ndarray,
        pointers: np.ndarray,
        columns: np.ndarray,
        out: np.ndarray,
        scales: np.ndarray | None = None,
        *,
        mixing: np.ndarray | None = None,
    ) -> np.ndarray:
        """Project one group of frames, times `scales`, into listed bins only, and add the result to `out`.

        The entries of (frame, ray) are `pointers[frame, ray] : pointers[frame, ray + 1]`, with rays counted
        through `views`, and `columns` gives each entry's TOF bin x planes + plane.

        With `mixing`, (frame, image), the images are components: frame t is Σₖ mixing[t, k] imageₖ.
        """
        image = gaussian_blur(
            np.ascontiguousarray(frames, np.float32), self._fwhm_zyx_mm[1:], self.grid.voxel_size_mm[1:]
        )
        image = image if self._axial is None else mix(self._axial, image, 1)
        packed = self._packed(1, len(frames))[0]
        scales = np.ones(len(frames), np.float32) if scales is None else scales
        in_runs(_kernels.pack, len(packed), 2 * packed.size, image, scales, packed, self._plan.n_pixels[2])
        _kernels.forward(
            self._plan, packed, views, _kernels.Bins(pointers, columns, _in_vectors(mixing), len(frames)), out
        )
        return out

    def adjoint_at(
        self,
        values: np.ndarray,
        views: np.ndarray,
        pointers: np.ndarray,
        columns: np.ndarray,
        out: np.ndarray,
        *,
        mixing: np.ndarray | None = None,
    ) -> None:
        """The transpose of `forward_at`, into `out`."""
        copies = self._packed(min(thread_count(), len(views)), len(out))
        _kernels.back(
            self._plan, copies, views, _kernels.Bins(pointers, columns, _in_vectors(mixing), len(out)), values
        )
        is_direct = self._axial is None and not self.psf_fwhm_mm
        image = out if is_direct else np.empty((len(out), self._plan.nz, *self.grid.shape[1:]), np.float32)
        in_runs(_kernels.unpack, self.grid.shape[1], copies.size, copies, image, self._plan.n_pixels[2])
        del copies
        if self._axial is not None:
            image = mix(self._axial.T, image, 1)
        if not is_direct:
            out[...] = gaussian_blur(image, self._fwhm_zyx_mm[1:], self.grid.voxel_size_mm[1:])

    def _packed(self, n_copies: int, n_frames: int) -> np.ndarray:
        """Room for packed images, which starts on a cache line."""
        ny, nx, border = self._plan.n_pixels
        shape = (n_copies, ny + 2 * border, nx + 2 * border, _kernels.row_length(self._plan.nz * n_frames))
        return aligned_empty(shape)

    def _views(self, views: np.ndarray | None) -> np.ndarray:
        every = np.arange(self.layout.n_views)
        return every if views is None else every[views]

    def _dense_pointers(self, group: slice, views: np.ndarray) -> np.ndarray:
        n_rays, n_columns = len(views) * self.layout.n_bins, math.prod(self.layout.shape[:-2])
        return (np.arange(group.stop - group.start)[:, None] * n_rays + np.arange(n_rays + 1)) * n_columns


def project(
    image: DynamicImage | Volume,
    layout: SinogramLayout,
    *,
    rays: int | None = None,
    psf_fwhm_mm: Fwhm = 0.0,
    patient_position: str | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """One line integral per bin, in the image's unit x mm: (frame, [TOF,] plane, view, bin).

    An image that has only an affine is placed by `patient_position`, with RAS (0, 0, 0) at the scanner's centre.
    """
    volumes = [image] if isinstance(image, Volume) else [image.volume(t) for t in range(len(image.values))]
    to_ras = scanner_to_ras(patient_position)
    grid = volumes[0].scanner_grid(to_ras)
    values = np.stack([volume.on_grid(grid, to_ras) for volume in volumes])
    if not np.isfinite(values).all():
        raise InputError("the image holds NaN or infinite values; replace them with 0")
    with using_threads(threads):
        return Projector(layout, grid, rays=rays, psf_fwhm_mm=psf_fwhm_mm).forward(values)
