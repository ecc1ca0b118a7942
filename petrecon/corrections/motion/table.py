"""Tables of poses: a tracker's, PETPrep's, or our own. docs/motion.md states their conventions."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from petrecon.data import Motion
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike, stem_of
from petrecon.files.nifti import read_nifti
from petrecon.files.tables import Table, plain, read_table, split_unit
from petrecon.files.text import read_text
from petrecon.files.time_columns import seconds, stated_unit, time_column
from petrecon.geometry.poses import PARAMETER_NAMES, pose_parameters

FORMAT_VERSION = 1
_PETPREP_COLUMNS = {"globalsignal", "stddvars", "transxderivative1"}
_HMC_COLUMNS = {"maxx", "maxtot", "mediantot"}
_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_RADIANS = dict.fromkeys(("rad", "radian", "radians"), 1.0) | dict.fromkeys(
    ("deg", "degree", "degrees", "°"), math.pi / 180
)


def load_motion(path: PathLike, n_frames: int | None = None) -> Motion:
    """Read the columns trans_x, trans_y, trans_z, rot_x, rot_y and rot_z, by time or with one row per frame.

    They follow the convention of `Motion`, unless the table is PETPrep's confounds, which follow FSL's. Those need
    PETPrep's reference image beside them. If such a table
    has not `n_frames` rows, it takes its times from the PET sidecar beside it.
    """
    path = Path(path)
    with about(path):
        table, sidecar = read_table(path), _json(path.with_name(stem_of(path) + ".json"))
        titles = [split_unit(title) for title in table.header or []]
        columns = {
            plain(name): (column, unit or stated_unit(sidecar, name)) for column, (name, unit) in enumerate(titles)
        }
        if missing := [name for name in PARAMETER_NAMES if plain(name) not in columns]:
            raise InputError(f"has no column named {missing[0]}; give a header line with {', '.join(PARAMETER_NAMES)}")
        if len(columns) < len(titles):
            raise InputError("has two columns of one name; keep one of each")
        parameters = np.column_stack([_column(table, name, *columns[plain(name)]) for name in PARAMETER_NAMES])
        roles = {time_column(title)[0]: i for i, title in reversed(list(enumerate(table.header or ())))}
        start_s = None
        if (clock := roles.get("start", roles.get("mid"))) is not None and table.header:
            title = table.header[clock]
            start_s = _column(table, "time", clock, time_column(title)[1] or stated_unit(sidecar, title))
        if _PETPREP_COLUMNS & set(columns):
            if start_s is None and n_frames not in (None, len(parameters)):
                start_s = _times_beside(path, len(parameters))
            return Motion(_from_fsl(parameters, _reference_image(path)), start_s, (0.0, 0.0, 0.0), from_first=True)
        if ("desc-confounds" in path.name or _HMC_COLUMNS & set(columns)) and "RotationCentre" not in sidecar:
            raise InputError(
                "is a table of petprep_hmc or another pipeline, whose axes and centre are not recorded; "
                "use --motion auto, or PETPrep's confounds"
            )
        if start_s is not None:
            tracked = np.isfinite(parameters).all(axis=1) & np.isfinite(start_s)
            if tracked.any() and not tracked.all():
                warn(f"{path.name}: {(~tracked).sum()} rows have missing values; the pose before each is held")
                parameters, start_s = parameters[tracked], start_s[tracked]
        return Motion(parameters, start_s, _centre(sidecar))


def _json(path: Path) -> dict[str, Any]:
    """A sidecar, or nothing if there is none."""
    if not path.is_file():
        return {}
    with about(path):
        try:
            content = json.loads(read_text(path))
            version = content.get("petrecon", {}).get("format_version", FORMAT_VERSION)
        except (json.JSONDecodeError, RecursionError, AttributeError):
            raise InputError("is not a JSON object of names and values; correct it") from None
        if version != FORMAT_VERSION:
            raise InputError(f"has format version {version}, and this release reads {FORMAT_VERSION}; upgrade petrecon")
        return content


def _column(table: Table, name: str, column: int, unit: str | None) -> np.ndarray:
    """In mm, radians or seconds, which are also the units of a column that states none."""
    known = _MM if name.startswith("trans") else _RADIANS
    factor = 1.0 if not unit else seconds(unit) if name == "time" else known.get(unit.lower())
    if factor is None:
        raise InputError(f"{name} is in {unit}; give shifts in mm, rotations in rad or deg, and times in s or min")
    return factor * table.numbers(column)


def _centre(sidecar: dict[str, Any]) -> Any:
    centre = sidecar.get("RotationCentre", "scanner")
    if isinstance(centre, str):
        return centre
    if not (
        isinstance(centre, list)
        and len(centre) == 3
        and all(isinstance(x, int | float) and abs(x) < 1e5 for x in centre)
    ):
        raise InputError(f"its sidecar's RotationCentre is {centre!r:.40}; give three numbers, in RAS mm")
    return tuple(centre)


def _of_same_scan(path: Path) -> list[Path]:
    """The files beside a PETPrep table whose names start with the same entities."""
    return sorted(each for each in path.parent.iterdir() if each.name.startswith(path.name.partition("desc-")[0]))


def _reference_image(path: Path) -> Path:
    """The one that PETPrep aligned the frames with."""
    for other in _of_same_scan(path):
        if other.name.removesuffix(".gz") == path.name.partition("desc-")[0] + "desc-hmc_petref.nii":
            return other
    raise InputError(
        "is PETPrep's, whose axes are those of the image that it was given; put its desc-hmc_petref.nii.gz beside it, "
        "or use --motion auto"
    )


def _times_beside(path: Path, n_rows: int) -> np.ndarray | None:
    for other in _of_same_scan(path):
        if other.name.endswith("_pet.json"):
            starts = _json(other).get("FrameTimesStart")
            if isinstance(starts, list) and len(starts) == n_rows and all(isinstance(x, int | float) for x in starts):
                return np.array(starts, float)
    return None


def _from_fsl(parameters: np.ndarray, reference: Path) -> np.ndarray:
    """As parameters about the origin of RAS.

    FSL's take a frame back to the reference image, with left-handed rotations about its centre of mass. Their axes are
    that image's voxel axes in mm, with the first reversed if they are right-handed.
    """
    Motion(parameters)  # refuses what cannot be a rotation
    with about(reference):
        values, affine, _ = read_nifti(reference)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    to_fsl = np.diag([*sizes, 1.0])
    if np.linalg.det(affine) > 0:
        to_fsl[0] = [-sizes[0], 0, 0, (values.shape[-1] - 1) * sizes[0]]
    to_fsl = to_fsl @ np.linalg.inv(affine)
    centre = sizes * scipy.ndimage.center_of_mass(np.nan_to_num(values[0]).T)
    turns = scipy.spatial.transform.Rotation.from_euler("XYZ", parameters[:, 3:]).as_matrix()
    back = np.tile(np.eye(4), (len(parameters), 1, 1))
    back[:, :3, :3], back[:, :3, 3] = turns.swapaxes(1, 2), parameters[:, :3] + turns @ centre - centre
    return pose_parameters(np.linalg.inv(to_fsl) @ np.linalg.inv(back) @ to_fsl)
