"""FreeSurfer's images and label maps, read by nibabel."""

import gzip
import math

import numpy as np

from petrecon.data import DynamicImage
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.files.packed import can_hold
from petrecon.io.formats.format import Format
from petrecon.limits import MAX_VOXELS


def read_mgh(path: PathLike) -> DynamicImage:
    """Placed by its scanner RAS, as the NIfTI file that FreeSurfer would convert it to."""
    from nibabel.freesurfer import MGHImage

    is_packed = str(path).lower().endswith(".mgz")
    try:
        with (gzip.open if is_packed else open)(path, "rb") as file, np.errstate(all="ignore"):
            image = MGHImage.from_stream(file)
            n_values = math.prod(shape := [int(n) for n in image.shape])
            if not (0 < n_values <= MAX_VOXELS and can_hold(path, n_values * image.get_data_dtype().itemsize)):
                raise ValueError(f"it claims {shape} voxels")
            values = image.get_fdata(dtype=np.float32).reshape((*shape, 1)[:4], order="F").T
    except Exception as error:  # nibabel raises many kinds on damaged files
        raise InputError(
            f"is a damaged FreeSurfer image ({str(error).partition(chr(10))[0]:.60}); copy it again"
        ) from None
    return DynamicImage(values, image.affine.astype(float), None, None, None)


MGH = Format(
    description="a FreeSurfer image", recognises=lambda sample: sample.is_named(".mgz", ".mgh"), read_image=read_mgh
)
