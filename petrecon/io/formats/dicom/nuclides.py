"""Nuclides by their codes, which pydicom holds as DICOM PS3.16 lists them (CID 4020)."""

from functools import cache
from typing import Any

from petrecon.data import Nuclide, nuclide
from petrecon.data.nuclides import stated_nuclide
from petrecon.io.formats.dicom.series import Slice


@cache
def codes_by_name() -> dict[str, Any]:
    from pydicom.sr.codedict import codes

    return {nuclide(code.meaning).name: code for code in codes.cid4020.concepts.values()}


def nuclide_of(one: Slice) -> Nuclide | None:
    """By its code, in SNOMED CT or the older SNOMED RT; or else by the words that go with it, or its half-life."""
    from pydicom.sr.coding import Code

    name = ""
    for item in one.facts.get("RadionuclideCodeSequence") or ():
        value = str(item.get("CodeValue", ""))
        own = [Code(value, scheme, "") for scheme in ("SCT", "SRT", "DCM")]
        name = next((name for name, code in codes_by_name().items() if code in own), str(item.get("CodeMeaning", "")))
    return stated_nuclide(name, one.number("RadionuclideHalfLife"), one.number("RadionuclidePositronFraction"))
