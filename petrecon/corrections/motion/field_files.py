"""Displacement fields in the files of ITK and ANTs, whose vectors are in LPS mm."""

from pathlib import Path

import numpy as np

from petrecon.data import Fields
from petrecon.errors import InputError
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.limits import MAX_GZIP_RATIO

_LPS = np.array([-1, -1, 1], np.float32)[:, None, None, None]
_ENDINGS = (".nii", ".nii.gz")


def names_fields(path: PathLike) -> bool:
    return Path(path).is_dir() or str(path).lower().endswith(_ENDINGS)


def _read(path: Path) -> Fields:
    import nibabel

    try:
        image = nibabel.Nifti1Image.from_filename(note_input(path))
        if (
            len(image.shape) != 5
            or image.shape[4] != 3
            or np.prod(image.shape, dtype=float) > MAX_GZIP_RATIO * path.stat().st_size
        ):
            raise InputError(
                f"{path.name} has shape {image.shape}; give vectors as ITK writes them, (x, y, z, field, 3)"
            )
        return Fields(image.get_fdata(dtype=np.float32).transpose(3, 4, 2, 1, 0) * _LPS, image.affine)
    except (InputError, FileNotFoundError):
        raise
    except Exception as error:  # nibabel raises many kinds on damaged files
        raise InputError(f"{path.name} is a damaged NIfTI file ({str(error):.60}); copy it again") from None


def load_fields(path: PathLike) -> Fields:
    """A NIfTI file of vectors, or a folder of such files, one for each frame, in the order of the numbers in their
    names."""
    if not (path := Path(path)).is_dir():
        return _read(path)
    files = [each for each in path.iterdir() if each.name.lower().endswith(_ENDINGS)]
    each = [_read(file) for file in sorted(files, key=lambda file: (len(file.name), file.name))]
    if not each or any(
        own.values.shape != each[0].values.shape or not np.allclose(own.affine, each[0].affine) for own in each
    ):
        raise InputError("holds no NIfTI files, or fields on different grids; give one for each frame, on one grid")
    return Fields(np.concatenate([own.values for own in each]), each[0].affine)


def write_fields(path: Path, fields: Fields) -> None:
    import nibabel

    image = nibabel.Nifti1Image((fields.values * _LPS).transpose(4, 3, 2, 0, 1), fields.affine)
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    image.set_qform(fields.affine, 1)
    image.to_filename(path)
