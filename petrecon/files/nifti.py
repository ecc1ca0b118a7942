"""NIfTI files as arrays indexed [frame, z, y, x]."""

import math
import zlib

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.packed import can_hold
from petrecon.limits import MAX_VOXELS

MAX_VALUES = 2**32
_MM_PER_UNIT = {"meter": 1000.0, "micron": 1e-3}


def read_nifti(path: PathLike) -> tuple[np.ndarray, np.ndarray, bool]:
    """Float32 values, the affine in mm, and whether the file states its orientation."""
    import nibabel  # here, since it takes a quarter of a second
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    note_input(path).stat()
    try:
        image = nibabel.load(path, mmap=False)
        shape, dtype = image.shape, image.get_data_dtype()
        if not isinstance(image, nibabel.Nifti1Pair) or dtype.kind not in "uif" or math.prod(shape[4:]) != 1:
            raise InputError("is not a NIfTI image of up to four dimensions of real numbers; convert it to one")
        if min(shape) < 1 or math.prod(shape) > MAX_VALUES or not can_hold(path, math.prod(shape) * dtype.itemsize):
            raise InputError(f"claims {shape} voxels, more than it holds or than {MAX_VALUES:,}; copy it again")
        if math.prod(shape[:3]) > MAX_VOXELS:
            raise InputError(f"has {shape[:3]} voxels, over the limit of {MAX_VOXELS:,}; crop it, or make it coarser")
        values = image.get_fdata(dtype=np.float32).reshape((*shape, 1, 1, 1)[:4], order="F").T
        affine = np.diag([_MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)] * 3 + [1.0]) @ image.affine
    except InputError:
        raise
    except (
        ImageFileError,
        HeaderDataError,
        zlib.error,
        EOFError,
        OSError,
        ValueError,
        KeyError,
        OverflowError,
    ) as error:
        raise InputError(f"is damaged or is not NIfTI ({str(error).splitlines()[0]:.80}); copy it again") from None
    if not (is_oriented := bool(image.header["sform_code"] or image.header["qform_code"])):
        warn(f"{path} states no orientation, so left and right cannot be trusted; set its sform")
    return values, affine, is_oriented


def write_nifti(path: PathLike, values: np.ndarray, affine: np.ndarray) -> None:
    """Write [z, y, x] or [frame, z, y, x]: labels as int32 and all else as float32, with both qform and sform."""
    import nibabel

    image = nibabel.Nifti1Image(
        values.T.astype(np.int32 if values.dtype.kind in "iub" else np.float32, copy=False), affine
    )
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    nibabel.save(image, path)
