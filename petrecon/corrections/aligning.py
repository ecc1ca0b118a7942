"""Registering an MR image, and with it its labels, to a PET image. SimpleITK does the work."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import Volume
from petrecon.errors import InputError, missing_extra, warn
from petrecon.kernels.compiling import thread_count
from petrecon.kernels.filters import gaussian_blur

_LEVELS_MM = (8.0, 4.0, 2.5)
_LARGEST_TURN_DEG = 30.0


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


def rigid_alignment(mr: Volume, pet: Volume) -> tuple[np.ndarray, str]:
    """The 4 x 4 map from the MR's RAS mm to the PET's that has the most mutual information; and a note of its size.

    The search starts both from the headers' positions and from the images' centres of mass.
    """
    try:
        import SimpleITK as sitk
    except ImportError:
        raise missing_extra("align", "--align") from None
    if any(
        min(each.values.shape) * min(each.voxel_size_mm) < 4 * _LEVELS_MM[0] or not np.nanmax(each.values) > 0
        for each in (mr, pet)
    ):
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
    turn_deg = np.degrees(np.arccos(np.clip((np.trace(to_mr[:3, :3]) - 1) / 2, -1, 1)))
    shift_mm = np.linalg.norm(best.GetTranslation())
    note = f"the labels were registered to the PET, by {shift_mm:.1f} mm and {turn_deg:.1f} degrees"
    if turn_deg > _LARGEST_TURN_DEG:
        warn(f"{note}, which is unusual; check their outlines in a report")
    return np.linalg.inv(to_mr), note
