"""Sinograms in Interfile, as STIR reads and writes them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Counts, Sinograms
from petrecon.data.sinograms import NEGATIVE_COUNTS_CURE, SparseSinogram, check_sinogram
from petrecon.errors import InputError, about
from petrecon.geometry import Frames, Scanner, ScannerModel, SinogramLayout
from petrecon.geometry.models import known_model
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.blocks import block_crystals
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import (
    Binary,
    Header,
    joined_frames,
    multi_members,
    one_line,
    study_lines,
    write_header,
)
from petrecon.io.formats.interfile.limits import is_arc_correction, stated_corrections, unmodelled_keys
from petrecon.io.formats.raw_data import HeaderFacts, RawData

Segments = list[tuple[int, int]]

# Field of Scanner: its key, and the factor from the header's unit.
_SCANNER_KEYS = {
    "n_rings": ("number of rings", 1),
    "n_detectors": ("number of detectors per ring", 1),
    "radius_mm": ("inner ring diameter (cm)", 5.0),
    "doi_mm": ("average depth of interaction (cm)", 10.0),
    "ring_spacing_mm": ("distance between rings (cm)", 10.0),
    "view_offset_deg": ("view offset (degrees)", 1.0),
    "energy_resolution": ("energy resolution", 1.0),
    "tof_fwhm_ps": ("TOF timing resolution (ps)", 1.0),
}


def _scanner(header: Header, model: ScannerModel | None) -> Scanner:
    """The header's own values win; a model fills in the rest."""
    found: dict[str, Any] = {}
    for field, (key, factor) in _SCANNER_KEYS.items():
        if key in header and (header.number(key) > 0 or field in ("doi_mm", "view_offset_deg")):
            found[field] = header.integer(key) if isinstance(factor, int) else round(factor * header.number(key), 9)
    if "tof_fwhm_ps" not in found and header.number("timing resolution (ps)", 0) > 0:  # STIR's older key
        found["tof_fwhm_ps"] = header.number("timing resolution (ps)")
    window = [
        header.number(header.first_of(f"energy window {end} level[1]", f"energy window {end} level"), 0)
        for end in ("lower", "upper")
    ]
    if min(window) > 0:
        found["energy_window_kev"] = tuple(window)
    if model:
        same_ring = found.get("n_detectors", model.scanner.n_detectors) == model.scanner.n_detectors
        return replace(model.scanner if same_ring else replace(model.scanner, gap_period=0, ring_gap_period=0), **found)
    for field in {"n_rings", "n_detectors", "radius_mm", "ring_spacing_mm"} - set(found):
        raise InputError(f"the header lacks '{_SCANNER_KEYS[field][0]}' and names no known scanner; give --scanner")
    return Scanner(name=_system(header) or "unknown", **found)


def _system(header: Header) -> str:
    return header.text(header.first_of("originating system", "scanner type"), "")


def _axes(header: Header) -> dict[str, int]:
    """Which matrix axis is which, by the first word of its label."""
    labels = {header.text(f"matrix axis label[{i}]", "?").lower().split()[0]: i for i in range(1, 6)}
    order = [labels.get(name) for name in ("tangential", "view", "axial", "segment")]
    if order not in ([1, 2, 3, 4], [1, 3, 2, 4]) or labels.get("timing", 5) != 5:
        raise InputError(
            "the matrix axis labels are not a sinogram's (tangential, axial or view, segment); correct them"
        )
    return labels


def _segments(header: Header) -> Segments:
    low, high = (header.integers(f"{end} ring difference per segment") for end in ("minimum", "maximum"))
    if not len(low) == len(high) == header.integer("matrix size[4]"):
        raise InputError("the ring-difference lists do not have one entry per segment; correct them")
    return list(zip(low, high))


def _tof_bin_ps(header: Header, model: ScannerModel | None, n_tof: int) -> float:
    """The unmashed size times the mashing. A scanner model gives the size only if its bins are the unmashed ones."""
    key = header.first_of("size of unmashed TOF time bins (ps)", "size of timing bin (ps)")
    mashing = max(header.integer("TOF mashing factor", 1), 1)
    if header.number(key, 0) > 0 or not (model and model.layout.tof_bin_ps):
        return float(header.number(key) * mashing)
    if n_tof == model.layout.n_tof_bins:
        return model.layout.tof_bin_ps
    if "TOF mashing factor" not in header or n_tof * mashing >= model.layout.n_tof_bins + mashing:
        raise InputError(
            f"has {n_tof} TOF bins where {model.scanner.name} has {model.layout.n_tof_bins}, and not their width; "
            f"add '{key}' and 'TOF mashing factor'"
        )
    return model.layout.tof_bin_ps * mashing


def _stored_planes(header: Header, layout: SinogramLayout) -> np.ndarray:
    """Which planes the file holds. As in STIR, a segment with fewer than its rings give has the middle ones."""
    sizes, stored = header.integers(f"matrix size[{_axes(header)['axial']}]"), np.zeros(layout.n_planes, bool)
    order = [layout.segments.index(segment) for segment in _segments(header)]
    expected = [layout.planes_per_segment[index] for index in order]
    if len(sizes) != len(expected) or not all(
        0 < n <= most and (most - n) % 2 == 0 for n, most in zip(sizes, expected)
    ):
        raise InputError(
            f"the axial sizes do not fit {layout.scanner.n_rings} rings, which give {expected}; correct the header"
        )
    for index, n, most in zip(order, sizes, expected):
        stored[np.flatnonzero(layout.plane_segment == index)[(most - n) // 2 : (most + n) // 2]] = True
    return stored


def read_header_facts(header: Header, model: ScannerModel | None = None) -> HeaderFacts:
    """The geometry and facts in a sinogram header, without its data."""
    model = model or known_model(_system(header))
    axes, segments, scanner = _axes(header), _segments(header), _scanner(header, model)
    corrections, bin_size_mm, notes = stated_corrections(header), None, unmodelled_keys(header)
    # STIR takes a header that does not say for arc-corrected.
    if any(map(is_arc_correction, corrections)) or not header.has_key("applied corrections"):
        key = header.first_of("effective central bin size (cm)", "default bin size (cm)")
        usual = model and model.arc_bin_size_mm
        bin_size_mm = usual if usual and key not in header else round(10 * header.number(key), 9)
        if not header.has_key("applied corrections"):
            notes.append("the header has no 'applied corrections': the bins are taken as arc-corrected, as STIR does")
    n_tof = header.integer("matrix size[5]") if "timing" in axes else 1
    layout = SinogramLayout(
        scanner=scanner,
        segments=tuple(sorted(segments)),
        n_views=header.integer(f"matrix size[{axes['view']}]"),
        n_bins=header.integer("matrix size[1]"),
        bin_size_mm=bin_size_mm,
        n_tof_bins=n_tof,
        tof_bin_ps=_tof_bin_ps(header, model, n_tof) if n_tof > 1 else None,
    )
    _stored_planes(header, layout)
    return HeaderFacts(
        layout=layout,
        frames=header.frames(),
        started=header.instant("study"),
        injection=header.instant("tracer injection"),
        nuclide=header.nuclide(),
        patient_position=header.patient_position(),
        precorrected=tuple(each for each in corrections if not is_arc_correction(each)),
        bed_mm=header.bed_mm(),
        data_type=header.text("PET data type", "emission").lower(),
        notes=tuple(notes),
        crystals=block_crystals(header, scanner),
    )


class StoredSinograms(Sinograms):
    """Frames in raw files, each a run of segments per TOF bin. They are read when asked for."""

    def __init__(
        self, layout: SinogramLayout, frames: list[Callable[[], Iterator[tuple[int, slice, np.ndarray]]]]
    ) -> None:
        super().__init__((len(frames), *layout.shape), self._dense)
        self.layout, self._frames = layout, frames

    def _dense(self, frame: int) -> np.ndarray:
        out = np.zeros((self.layout.n_tof_bins, *self.layout.shape[-3:]), np.float32)
        for tof_bin, planes, block in self._frames[frame]():
            out[tof_bin, planes] = block
        return out.reshape(self.layout.shape)

    def as_counts(self) -> Counts:
        """Compressed segment by segment, so that a TOF sinogram is never held whole."""
        layout = self.layout
        n_rays, n_columns = layout.table_shape

        def compress(frame: int) -> SparseSinogram:
            flat, values = [], []
            for tof_bin, planes, block in self._frames[frame]():
                check_sinogram(block, f"frame {frame + 1} of the counts", NEGATIVE_COUNTS_CURE)
                plane, ray = np.divmod(np.flatnonzero(block != 0), n_rays)
                flat.append(ray * n_columns + plane + (tof_bin * layout.n_planes + planes.start))
                values.append(block[block != 0])
            order = np.argsort(indices := np.concatenate(flat))
            return SparseSinogram.from_sorted(indices[order], np.concatenate(values)[order], n_rays, n_columns)

        return Counts(self.shape, compress).cached()


def frame_reader(
    data: Binary,
    frame: int,
    layout: SinogramLayout,
    segments: Segments,
    tof_bins: list[int],
    view_first: bool,
    stored: np.ndarray | None = None,
) -> Callable[[], Iterator[tuple[int, slice, np.ndarray]]]:
    """Reads a frame whose segments and TOF bins are stored in the given orders."""
    held = (
        np.flatnonzero((layout.plane_segment == layout.segments.index(each)) & (True if stored is None else stored))
        for each in segments
    )
    planes = [slice(int(each[0]), int(each[-1]) + 1) for each in held]
    places = [(tof_bin, part) for tof_bin in tof_bins for part in planes]
    sizes = [(part.stop - part.start, layout.n_views) for _, part in places]
    if len(set(data.scales[frame])) > 1:
        raise InputError("has a scale factor per plane; write the sinogram with one, or as floats")

    def read() -> Iterator[tuple[int, slice, np.ndarray]]:
        shapes = [(*(size[::-1] if view_first else size), layout.n_bins) for size in sizes]
        for (tof_bin, part), block in zip(places, data.blocks(frame, shapes)):
            with np.errstate(all="ignore"):
                block *= np.float32(data.scales[frame][0])
            yield tof_bin, part, block.swapaxes(0, 1) if view_first else block

    return read


def _require_alike(first: HeaderFacts, other: HeaderFacts) -> None:
    """The members of a Multi header must be frames of one scan."""
    if first.bed_mm and other.bed_mm and (apart_mm := math.dist(first.bed_mm, other.bed_mm)) > 0.5:
        raise InputError(
            f"its bed position is {apart_mm:.0f} mm from the first frame's, so it is no frame of the same bed; "
            "give each further bed's header as --bed"
        )
    names = {"layout": "geometry", "nuclide": "nuclide", "patient_position": "patient position"}
    for field, words in (names | {"precorrected": "list of applied corrections"}).items():
        values = getattr(first, field), getattr(other, field)
        if None not in values and values[0] != values[1]:
            raise InputError(f"has another {words} than the first frame; list sinograms of one scan")


def read_sinograms(header: Header, model: ScannerModel | None = None) -> RawData:
    """A static or dynamic sinogram, or those that a Multi header lists."""
    studies, in_all = [], np.ones(0, bool)
    readers: list = []
    for member in multi_members(header):
        with about(member.path):
            studies.append(read_header_facts(member, model))
            layout = studies[0].layout
            stored = _stored_planes(member, studies[-1].layout)
            _require_alike(studies[0], studies[-1])
            data = member.data(int(stored.sum()) * math.prod(layout.shape) // layout.n_planes)
            tof_bins, in_all = list(range(layout.n_tof_bins)), in_all & stored if readers else stored
            if "TOF bin order" in member:
                tof_bins = [each + layout.n_tof_bins // 2 for each in member.integers("TOF bin order")]
                if sorted(tof_bins) != list(range(layout.n_tof_bins)):
                    raise InputError("'TOF bin order' does not list each TOF bin once; correct it")
            view_first = _axes(member)["view"] == 3
            readers += [
                frame_reader(data, t, layout, _segments(member), tof_bins, view_first, stored)
                for t in range(member.n_frames)
            ]
    timings = [each.frames for each in studies]
    # Frames that all start at the same time have no timing to speak of; --frames supplies it.
    untimed = len(timings) > 1 and len({frames and frames.start_s[0] for frames in timings}) == 1
    stated = replace(studies[0], frames=None if untimed else joined_frames(timings))
    return RawData(
        header_facts=stated,
        sinograms=StoredSinograms(stated.layout, readers),
        stored_planes=None if in_all.all() else in_all,
    )


def _braces(values: list[int]) -> str:
    return "{ " + ",".join(map(str, values)) + "}"


def _layout_lines(layout: SinogramLayout) -> list[str]:
    scanner, low, high = layout.scanner, *(list(each) for each in zip(*layout.segments))
    lines = [
        "!PET data type := Emission",
        f"applied corrections := {{{'arc correction' if layout.bin_size_mm else 'None'}}}",
    ]
    axes = [("tangential coordinate", layout.n_bins), ("axial coordinate", _braces(layout.planes_per_segment))]
    axes += [("view", layout.n_views), ("segment", len(low)), ("timing positions", layout.n_tof_bins)][
        : 2 + layout.is_tof
    ]
    lines.append(f"number of dimensions := {len(axes)}")
    for i, (label, size) in reversed(list(enumerate(axes, 1))):
        lines += [f"matrix axis label [{i}] := {label}", f"!matrix size [{i}] := {size}"]
    lines += ["TOF mashing factor := 1"] * layout.is_tof
    lines += [
        f"{end} ring difference per segment := {_braces(each)}" for end, each in (("minimum", low), ("maximum", high))
    ]
    lines += ["Scanner parameters :=", f"  Scanner type := {one_line(scanner.name)}"]
    for field, (key, factor) in _SCANNER_KEYS.items():
        if getattr(scanner, field) is not None and (field != "tof_fwhm_ps" or layout.is_tof):
            lines.append(f"  {key} := {getattr(scanner, field) / factor:.10g}")
    lines += ["  Reference energy (in keV) := 511", f"  Default bin size (cm) := {layout.central_bin_mm / 10:.10g}"]
    lines += [
        f"  {key}arc-corrected bins := {layout.n_bins}" for key in ("Maximum number of non-", "Default number of ")
    ]
    if layout.is_tof:
        lines.append(f"  Maximum number of (unmashed) TOF time bins := {layout.n_tof_bins}")
        lines.append(f"  Size of unmashed TOF time bins (ps) := {layout.tof_bin_ps:.10g}")
    lines.append("End scanner parameters :=")
    if layout.bin_size_mm:
        lines.append(f"effective central bin size (cm) := {layout.bin_size_mm / 10:.10g}")
    if scanner.energy_window_kev:
        lines.append("number of energy windows := 1")
        lines += [
            f"energy window {end} level[1] := {kev:g}"
            for end, kev in zip(("lower", "upper"), scanner.energy_window_kev)
        ]
    return lines


def write_sinograms(path: Path, sinograms: Sinograms, stated: HeaderFacts) -> None:
    """One header and data file for a single frame; for several, one each and a Multi header at `path`."""
    layout, many = stated.layout, len(sinograms) > 1
    paths = [path.with_name(f"{path.stem}_f{t + 1}.hs") for t in range(len(sinograms))] if many else [path]
    for t, header in enumerate(paths):
        frames: Frames | None = stated.frames and stated.frames[[t]]
        lines = [*_layout_lines(layout), *study_lines(stated.patient_position, stated.nuclide, frames, stated.bed_mm)]
        write_header(header, header.with_suffix(".s"), layout.scanner.name, lines)
        with open(header.with_suffix(".s"), "wb") as file:
            for tof_bin in sinograms[t].reshape(-1, *layout.shape[-3:]):
                for segment in np.split(tof_bin, np.cumsum(layout.planes_per_segment)[:-1]):
                    file.write(segment.swapaxes(0, 1).astype("<f4").tobytes())
    if many:
        members = [f"\tdata set[{t}] := {header.name}" for t, header in enumerate(paths, 1)]
        path.write_text(
            "\n".join(["Multi :=", f"\ttotal number of data sets := {len(paths)}", *members, "end :=", ""]),
            encoding="utf-8",
        )


INTERFILE_SINOGRAM = Format(
    description="an Interfile sinogram",
    recognises=lambda sample: dialect_of(sample) == "sinogram",
    read_header=lambda path, model: read_header_facts(multi_members(Header(path))[0], model),
    read_sinograms=lambda path, model: read_sinograms(Header(path), model),
)
