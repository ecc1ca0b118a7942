"""Siemens' own Interfile headers, and their sinograms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data.instants import Instant
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel, SinogramLayout
from petrecon.geometry.models import known_model
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import Header, multi_members
from petrecon.io.formats.interfile.limits import is_arc_correction, stated_corrections, unmodelled_keys
from petrecon.io.formats.interfile.sinogram import Segments, StoredSinograms, frame_reader
from petrecon.io.formats.interfile.wrappers import open_header
from petrecon.io.formats.raw_data import HeaderFacts, RawData


def stored_segments(layout: SinogramLayout) -> Segments:
    """Siemens' order: 0, -1, +1, -2, +2 and so on."""
    return sorted(layout.segments, key=lambda segment: (abs(sum(segment)), sum(segment)))


def stored_planes(layout: SinogramLayout) -> np.ndarray:
    """The layout's planes, in the order of Siemens' segments."""
    return np.concatenate(
        [np.flatnonzero(layout.plane_segment == layout.segments.index(each)) for each in stored_segments(layout)]
    )


def stored_tof_bins(layout: SinogramLayout) -> list[int]:
    """The layout's TOF bins in Siemens' order: 0, +1, -1 and so on."""
    return sorted(range(layout.n_tof_bins), key=lambda k: (abs(k - layout.n_tof_bins // 2), -k))


def _injection(header: Header, notes: list[str]) -> Instant | None:
    """The form on the scanner keeps the last patient's time when a phantom is scanned with no dose entered."""
    injected = header.instant("tracer injection")
    if injected and header.number("tracer activity at time of injection (Bq)", None) == 0:
        notes.append("the header's injection time is not trusted, since its dose is 0")
        return None
    if injected is None and header.number("relative time of tracer injection (sec)", 0):
        notes.append("the header's 'relative time of tracer injection' is not used, since its sign is not defined")
    return injected


def read_header_facts(header: Header, model: ScannerModel | None = None) -> HeaderFacts:
    """The geometry and facts in a sinogram or list-mode header."""
    model = model or known_model(header.text("originating system", ""))
    if model is None:
        raise InputError(
            f"the originating system {header.text('originating system', '')!r} is not known; give --scanner"
        )
    scanner, n_tof = model.scanner, header.integer("number of TOF time bins", 1)
    window = [header.number(f"energy window {end} level (keV)[1]", 0) for end in ("lower", "upper")]
    if header.integer("number of rings", scanner.n_rings) != scanner.n_rings:
        raise InputError(
            f"has {header.integer('number of rings')} rings and {scanner.name} {scanner.n_rings}; "
            "give the right --scanner"
        )
    usual_ps = model.layout.tof_bin_ps and model.layout.tof_bin_ps * model.layout.n_tof_bins / max(n_tof, 1)
    layout = replace(
        model.layout,
        scanner=replace(scanner, energy_window_kev=(window[0], window[1])) if min(window) > 0 else scanner,
        n_bins=header.integer(header.first_of("number of projections", "matrix size[1]")),
        n_views=header.integer(header.first_of("number of views", "matrix size[2]")),
        n_tof_bins=n_tof,
        tof_bin_ps=usual_ps if n_tof > 1 else None,
    ).rebinned(span=header.integer("axial compression"), max_ring_difference=header.integer("maximum ring difference"))
    started, applied, notes = header.instant("study"), stated_corrections(header), unmodelled_keys(header)
    if any(map(is_arc_correction, applied)):
        usual_cm = model.arc_bin_size_mm and model.arc_bin_size_mm / 10
        size_cm = header.number("bin size (cm)", usual_cm) if usual_cm else header.number("bin size (cm)")
        layout = replace(layout, bin_size_mm=round(10 * size_cm, 9))
    facts: dict[str, Any] = {}
    if "radiopharmaceutical" in header:
        facts["TracerName"] = header.text("radiopharmaceutical")
    if (dose := header.number("tracer activity at time of injection (Bq)", 0)) > 0:
        facts |= {"InjectedRadioactivity": dose / 1e6, "InjectedRadioactivityUnits": "MBq"}
    if (weight := header.number("patient weight (kg)", 0)) > 0:
        facts["BodyWeight"] = weight
    return HeaderFacts(
        layout=layout,
        frames=header.frames(),
        nuclide=header.nuclide(),
        patient_position=header.patient_position(),
        started=started,
        injection=_injection(header, notes),
        facts=facts,
        bed_mm=header.bed_mm(),
        data_type=header.text("PET data type", "emission").lower(),
        precorrected=tuple(each for each in applied if not is_arc_correction(each)),
        notes=tuple(notes),
        is_tof_sign_open=layout.is_tof,
    )


def read_sinograms(header: Header, model: ScannerModel | None = None) -> RawData:
    """The prompts, and the delayeds if the file holds them too."""
    stated = read_header_facts(header, model)
    if header.text("compression", "off").lower() == "on":
        raise InputError("is compressed by Siemens' own method; uncompress it with intfcompr from Siemens' e7 tools")
    layout, segments = stated.layout, stored_segments(stated.layout)
    expected = [layout.planes_per_segment[layout.segments.index(segment)] for segment in segments]
    if "segment table" in header and header.integers("segment table") != expected:
        raise InputError(
            f"the segment table does not fit span {layout.span} on {layout.scanner.name}; correct the header"
        )
    data = header.data(math.prod(layout.shape))
    tof_bins = stored_tof_bins(layout)
    prompts = [frame_reader(data, t, layout, segments, tof_bins, False) for t in range(header.n_frames)]
    delayeds = None
    if header.n_frames == 1 and header.text("scan data type description[2]", "").lower() in ("randoms", "delayeds"):
        plain, end = layout.without_tof(), data.offsets[0] + math.prod(layout.shape) * data.dtype.itemsize
        first = header.data_place()[1]
        offset = first + header.integer("data offset in bytes[2]", end - first)
        data.require(offset, offset + math.prod(plain.shape) * data.dtype.itemsize)
        delayeds = StoredSinograms(
            plain, [frame_reader(replace(data, offsets=[offset]), 0, plain, segments, [0], False)]
        ).as_counts()
    rates = [header.number(key, 0) for key in header.keys_like("bucket singles rate[")]
    return RawData(
        header_facts=stated,
        sinograms=StoredSinograms(layout, prompts),
        delayeds=delayeds,
        is_histogram=True,
        singles=np.array([rates]) if any(rates) and header.n_frames == 1 else None,
    )


def _one_header(path: PathLike) -> Header:
    members = multi_members(open_header(path))
    if len(members) > 1:
        raise InputError(f"lists {len(members)} sinograms; give their folder, or the first with the others as --bed")
    return members[0]


SIEMENS_SINOGRAM = Format(
    description="a Siemens sinogram",
    recognises=lambda sample: dialect_of(sample) == "Siemens sinogram",
    read_header=lambda path, model: read_header_facts(_one_header(path), model),
    read_sinograms=lambda path, model: read_sinograms(_one_header(path), model),
)
