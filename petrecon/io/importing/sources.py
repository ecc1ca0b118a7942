"""Sinograms and events from a file of any kind."""

from dataclasses import replace
from typing import Any

from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ScannerModel, SinogramLayout
from petrecon.geometry.models import default_grid
from petrecon.geometry.reducing import can_reduce
from petrecon.io.detect import format_of
from petrecon.io.formats.crystal_events import CrystalListMode
from petrecon.io.formats.format import Format
from petrecon.io.formats.gating import Gated
from petrecon.io.formats.histogram import histogram
from petrecon.io.formats.raw_data import HeaderFacts, RawData


def read_header_facts(path: PathLike, model: ScannerModel | None = None) -> HeaderFacts:
    """The geometry and facts of a file, which may be a header without its data."""
    with about(path):
        found = format_of(path)
        if not found.read_header:
            raise found.refusal("a sinogram header or a scan")
        return found.read_header(path, model)


def format_of_counts(source: PathLike | CrystalListMode) -> Format:
    """A file's format, or a stand-in for events that a program hands over."""
    if isinstance(source, CrystalListMode):
        return Format(description="events", recognises=lambda sample: False, open_events=lambda path, model: source)
    return format_of(source)


def read_raw_data(
    path: Any,
    model: ScannerModel | None,
    frames: Frames | None,
    binning: dict[str, int | None],
    tof: bool,
    gate: str | None = None,
    tof_fwhm_ps: float | None = None,
) -> RawData:
    """`frames` and `binning` (span, max_ring_difference, mashing) sort list mode, and `binning` shapes plain arrays."""
    found = format_of_counts(path)
    if found.open_events:
        source = found.open_events(path, model)
        if tof_fwhm_ps and isinstance(source, CrystalListMode):
            source.with_tof_fwhm(tof_fwhm_ps)
        layout = source.header_facts.layout.rebinned(**binning)
        gated = Gated(source, gate) if gate else None
        data = histogram(gated or source, layout if tof else layout.without_tof(), frames)
        if isinstance(source, CrystalListMode):
            data = replace(data, background=source.randoms(data))
        if gated is None or data.header_facts.frames is None:
            return data
        return replace(data, time_shares=gated.shares(data.header_facts.frames))
    if gate:
        raise InputError("is not list mode, so it cannot be gated; drop --gate")
    if found.read_array:
        if model is None:
            raise InputError("is a plain array without geometry; give --scanner")
        layout = model.layout.rebinned(**binning)
        sinograms, layout = found.read_array(path, [layout, layout.without_tof()] if tof else [layout.without_tof()])
        return RawData(header_facts=HeaderFacts(layout=layout), sinograms=sinograms)
    if not found.read_sinograms:
        raise found.refusal("a scan, a sinogram, list mode or an array")
    if any(value is not None for value in binning.values()) or not tof:
        raise InputError("is a sinogram already; drop --span, --max-ring-difference, --mashing and --no-tof")
    return found.read_sinograms(path, model)


def read_matching(path: PathLike, layout: SinogramLayout, *, may_be_finer: bool = False) -> RawData:
    """Sinograms that go with a scan of this layout, with or without its TOF bins; or in one that reduces to it."""
    with about(path):
        if read_array := format_of(path).read_array:
            sinograms, own = read_array(path, [layout.without_tof(), layout])
            return RawData(header_facts=HeaderFacts(layout=own), sinograms=sinograms)
        other = read_raw_data(path, ScannerModel(layout, default_grid(layout)), None, {}, True)
        theirs = other.header_facts.layout
        is_same = theirs.segments == layout.segments and theirs.shape in (layout.shape, layout.shape[-3:])
        if not (is_same or (may_be_finer and can_reduce(theirs, layout))):
            raise InputError(
                f"has {theirs.describe()}, but the data have {layout.describe()}; make it in the data's layout"
            )
        differences = {
            "the size of its bins": abs(theirs.fov_radius_mm / layout.fov_radius_mm - 1) > 0.01,
            "its view offset": abs(theirs.scanner.view_offset_deg - layout.scanner.view_offset_deg) > 0.5,
            "its ring spacing": abs(theirs.scanner.ring_spacing_mm / layout.scanner.ring_spacing_mm - 1) > 0.01,
            "the width of its TOF bins": theirs.is_tof
            and abs((theirs.tof_bin_ps or 1) / (layout.tof_bin_ps or 1) - 1) > 0.01,
        }
        if differing := [words for words, differs in differences.items() if differs]:
            warn(f"{path} differs from the data in {' and '.join(differing)}; make it from the data's own header")
        return other
