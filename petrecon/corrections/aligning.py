"""Registering labels to a PET image. Where they have an MR image, SimpleITK registers that."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.corrections.heads import is_head, summed
from petrecon.corrections.labels_fit import covers_head, labels_alignment
from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError, warn
from petrecon.geometry.poses import distance_mm, moments_of, pose_parameters
from petrecon.kernels.compiling import thread_count
from petrecon.kernels.filters import gaussian_blur

_LEVELS_MM = (8.0, 4.0, 2.5)
_LARGEST_TURN_DEG = 30.0
_LEAST_OFFSET_MM = 1.5  # RMS over the labels. The registration itself can err by nearly as much


def _itk_image(sitk: Any, volume: Volume, spacing_mm: float) -> Any:
    """On a coarse grid along RAS, which both images share as their physical space."""
    grid = replace(volume, grid=None).scanner_grid(np.eye(4))
    first, last = (np.array([grid.axis_mm(axis)[end] for axis in (2, 1, 0)]) for end in (0, -1))
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = first
    shape = tuple(((last - first) / spacing_mm + 1).astype(int)[::-1].tolist())
    values = replace(volume, values=np.nan_to_num(volume.values)).resampled(affine, shape).astype(np.float32)
    image = sitk.GetImageFromArray(gaussian_blur(values, spacing_mm, (spacing_mm,) * 3))
    image.SetSpacing([spacing_mm] * 3)
    image.SetOrigin(first.tolist())
    return image


def _refined(sitk: Any, start: Any, fixed: Any, moving: Any) -> tuple[float, Any]:
    """The metric, of which less is better, and the map from the PET's points to the MR's."""
    method, transform = sitk.ImageRegistrationMethod(), sitk.Euler3DTransform(start)
    method.SetMetricAsMattesMutualInformation(40)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(fixed.GetSpacing()[0] / 2, 0.02, 100, 0.6, 1e-9)
    method.SetOptimizerScales([80.0**2] * 3 + [1.0] * 3)  # a turn moves the cortex, 80 mm from the centre
    method.SetInitialTransform(transform)
    method.SetNumberOfThreads(thread_count())
    try:
        method.Execute(fixed, moving)
    except RuntimeError:  # the images do not overlap
        return np.inf, start
    return method.GetMetricValue(), transform


def rigid_alignment(mr: Volume, pet: Volume) -> np.ndarray:
    """The 4 x 4 map from the MR's RAS mm to the PET's that has the most mutual information.

    The search starts both from the headers' positions and from the images' centres of mass.
    """
    import SimpleITK as sitk  # here, since it is slow to load

    if not (_is_volume(mr) and _is_volume(pet)):
        raise InputError("registration needs two volumes that are not empty, and over 32 mm each way; drop --align")
    levels = [(_itk_image(sitk, pet, mm), _itk_image(sitk, mr, mm)) for mm in _LEVELS_MM]
    centred = sitk.CenteredTransformInitializer(
        *levels[0], sitk.Euler3DTransform(), sitk.CenteredTransformInitializerFilter.MOMENTS
    )
    stated = sitk.Euler3DTransform(centred.GetFixedParameters()[:3])
    metric, best = min((_refined(sitk, start, *levels[0]) for start in (stated, centred)), key=lambda each: each[0])
    for level in levels[1:]:
        metric, best = _refined(sitk, best, *level)
    if not np.isfinite(metric):
        raise InputError("could not be registered to the PET; register it with another program, and drop --align")
    to_mr = np.eye(4)
    to_mr[:3, :3], to_mr[:3, 3] = np.reshape(best.GetMatrix(), (3, 3)), best.TransformPoint((0.0, 0.0, 0.0))
    return np.linalg.inv(to_mr)


def _is_volume(image: Volume) -> bool:
    return (
        min(np.multiply(image.values.shape, image.voxel_size_mm)) >= 4 * _LEVELS_MM[0] and np.nanmax(image.values) > 0
    )


def register_labels(
    labels: Volume, image: DynamicImage, mr: Volume | None = None, *, always: bool = False
) -> tuple[Volume, list[str]]:
    """The labels in register with the image's mean over time, through their `mr` image if given; and a note of how far.

    Unless they are `always` to be moved, only a segmentation of a whole head is, and only if it is clearly off.
    """
    if not (always or (covers_head(labels) and is_head(image))):
        return labels, []
    pet = summed(image)
    has_mr = bool(mr is not None and (always or (_is_volume(mr) and _is_volume(pet))))
    move = rigid_alignment(mr, pet) if mr and has_mr else labels_alignment(labels, pet)
    moments = moments_of(np.argwhere(labels.values > 0)[::10, ::-1] @ labels.affine[:3, :3].T + labels.affine[:3, 3])
    if not always and distance_mm(move, np.eye(4), moments) < _LEAST_OFFSET_MM:
        return labels, []
    shift_mm, turn_rad = np.linalg.norm(pose_parameters(move, moments[:3, 3]).reshape(2, 3), axis=1)
    note = f"the labels were registered to the PET{' through their MR image' * has_mr}, "
    note += f"by {shift_mm:.1f} mm and {np.degrees(turn_rad):.1f} degrees"
    if np.degrees(turn_rad) > _LARGEST_TURN_DEG:
        warn(f"{note}, which is unusual; check their outlines in a report")
    return replace(labels, affine=move @ labels.affine, grid=None), [note + " (--no-register)" * (not always)]
