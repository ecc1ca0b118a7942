"""Keys of STIR's and Siemens' headers that describe what petrecon does not model. None may pass unremarked."""

import re

from petrecon.errors import InputError, warn
from petrecon.io.formats.interfile.header import Header


def unmodelled_keys(header: Header) -> list[str]:
    """Refuse what would make the image wrong, warn of what makes it worse, and return notes on the rest."""
    name, notes = header.path.name, []
    if (modality := header.text("imaging modality", "PT").upper()) in ("NM", "NUCMED", "CT", "MR") and "pet" not in (
        header.text("type of data", "").lower()
    ):
        raise InputError(f"'imaging modality' is {modality}; give PET data")
    start_mm = header.number("start horizontal bed position (mm)", 0)
    end_mm = header.number("end horizontal bed position (mm)", start_mm)
    if "contin" in header.text("horizontal bed translation", "").lower() or (end_mm and abs(end_mm - start_mm) > 1):
        raise InputError(
            "was acquired with continuous bed motion, which is not modelled; give a scan of one bed position"
        )
    if tilt := header.number("gantry tilt angle (degrees)", 0):
        raise InputError(
            f"'gantry tilt angle' is {tilt:g} degrees, which is not modelled; set it to 0 if the μ-map is tilted too"
        )
    if (n := header.integer("number of energy windows", 1)) > 1:
        raise InputError(f"'number of energy windows' is {n}; give the data of the photopeak window alone")
    if (n := header.integer("number of radionuclides", 1)) > 1:
        raise InputError(f"'number of radionuclides' is {n}, and only one decay can be corrected; keep one")
    for key in header.keys_like("scanner geometry") + header.keys_like("PET scanner type"):
        shape = header.text(key, "cylindrical").lower()
        if not shape.startswith(("cylind", "blocks")):
            raise InputError(f"the scanner's geometry is {shape!r}; only cylinders, and blocks on them, are modelled")
    for key in ("GIM loss fraction", "PDR loss fraction"):
        if 0 < (kept := header.number(key, 1)) < 0.99:
            warn(f"{name}: '{key}' is {kept:g}, so the scanner lost counts; include that in --dead-time")
    if (factor := header.number("calibration factor", 1)) > 0 and factor != 1:
        notes.append(f"the header's calibration factor, {factor:g}, is on STIR's scale and is not used (--calibration)")
    offsets = re.findall(r"[xyz]=(-?\d+\.?\d*)mm", header.text("comment", ""))
    if any(map(float, offsets)):
        notes.append(f"the header's gantry offset, {', '.join(offsets)} mm, is not applied; include it in --centre")
    return notes


def stated_corrections(header: Header) -> list[str]:
    """All that the header says was done to the data, in lower case."""
    applied = [each.strip() for each in re.split("[,{}]", header.text("applied corrections", "").lower())]
    if (
        header.text("decay correction", "none").lower() not in ("none", "no", "off")
        or header.text("decay corrected", "n").lower()[0] == "y"
    ):
        applied.append("decay correction")
    return [each for each in applied if each not in ("", "none")]


def is_arc_correction(correction: str) -> bool:
    return bool(re.match(r"(radial )?arc", correction))
