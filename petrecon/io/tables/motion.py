"""Writing tables of poses. `corrections.load_motion` reads them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Motion
from petrecon.files.names import stem_of
from petrecon.geometry.poses import PARAMETER_NAMES, pose_matrices, pose_parameters
from petrecon.io import sidecar
from petrecon.io.tables.writing import write_table

_CONVENTION = (
    "The tissue at r in the image was at R (r - centre) + centre + trans, in RAS. R is right-handed, and turns about x "
    "first and about z last. Each pose holds from its time, in seconds from the start of the scan, until the next."
)


def motion_path(image: Path) -> Path:
    """The table that goes with an image."""
    return image.with_name(f"{stem_of(image)}_motion.tsv")


def write_poses(path: Path, columns: Mapping[str, Any], centre: Any = "scanner") -> None:
    """With a sidecar that states the units and the convention."""
    write_table(path, columns)
    units = {name: "rad" if "rot" in name else "mm" for name in PARAMETER_NAMES} | {"time": "s"}
    content = {name: {"Units": unit} for name, unit in units.items() if name in columns}
    sidecar.write_json(sidecar.sidecar_path(path), {"Description": _CONVENTION, "RotationCentre": centre} | content)


def write_motion(path: Path, motion: Motion) -> None:
    """Poses that count from the first row's are written so that it is 0."""
    if motion.from_first:
        poses = pose_matrices(motion.parameters)
        motion = replace(motion, parameters=pose_parameters(poses @ np.linalg.inv(poses[0])))
    write_poses(path, motion.table(), motion.centre)
