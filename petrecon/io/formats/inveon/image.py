"""Images (.img)."""

from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.data.image import UNCALIBRATED
from petrecon.data.timeline import Timing
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.formats.format import TIMING, Format
from petrecon.io.formats.inveon.header import Header, file_type, warn_of_sides

_IMAGE, _MU_MAP = 5, 8
_BQ_PER_UNIT = {1: 37.0, 2: 1.0}  # nCi/mL, Bq/mL


def read_image(path: PathLike) -> DynamicImage:
    """Activity is value x `scale_factor` x `calibration_factor` / `isotope_branching_fraction`."""
    header = Header(path)
    study, frames = header.study(), header.frames
    shape = tuple(int(header.number(f"{axis}_dimension")) for axis in "zyx")
    older_mm = [10 * header.number(key, 0) for key in ("axial_plane_size", "pixel_size", "pixel_size")]
    z, y, x = (header.number(f"pixel_size_{axis}", mm or None) for axis, mm in zip("zyx", older_mm))
    stored, scales = header.data(shape), header.of_frames("scale_factor", 1)
    per_unit = _BQ_PER_UNIT.get(int(header.number("calibration_units", 0)), 0) * header.number("calibration_factor", 0)
    is_calibrated = per_unit > 0 and header.number("file_type") == _IMAGE
    with np.errstate(all="ignore"):
        if is_calibrated:
            scales *= per_unit / (header.number("isotope_branching_fraction", 1) or 1)
        values = (stored * scales.astype(np.float32)[:, None, None, None]).astype(np.float32, copy=False)
    grid, is_corrected = ImageGrid(values.shape[1:], (z, y, x)), bool(header.number("decay_correction_applied", 0))
    facts: dict[str, Any] = study["facts"] | {"PatientPosition": study["patient_position"] or "unknown"}
    if frames:
        facts[TIMING] = Timing(
            start_s=frames.start_s,
            duration_s=frames.duration_s,
            zero=study["started"],
            injection=study["injection"],
            nuclide=study["nuclide"],
            is_corrected=is_corrected,
            references_s=(0.0,),
            decay_factors=header.of_frames("decay_correction", 1),
        )
    warn_of_sides()
    affine, unit = grid.affine(scanner_to_ras(study["patient_position"])), "Bq/mL" if is_calibrated else UNCALIBRATED
    return DynamicImage(np.asarray(values), affine, frames, unit, is_corrected, study["nuclide"], grid, facts)


INVEON_IMAGE = Format(
    description="an Inveon or microPET image",
    recognises=lambda sample: file_type(sample) in (_IMAGE, _MU_MAP),
    read_image=read_image,
)
