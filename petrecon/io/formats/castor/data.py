"""CASToR's data files: packed records, which a header (.Cdh) describes.

In a record, a and n are the corrections for attenuation and normalisation, and r and s are rates of randoms and
scatter.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Counts, Sinograms
from petrecon.data.nuclides import stated_nuclide
from petrecon.data.sinograms import SparseSinogram, check_sinogram
from petrecon.errors import InputError
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ScannerModel, SinogramLayout
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.virtual_cylinder import virtual_grid, virtual_layout
from petrecon.io.formats.castor.header import Header
from petrecon.io.formats.castor.scanner import read_scanner
from petrecon.io.formats.crystal_events import EVENTS_AT_ONCE, Coincidences, CrystalListMode, crystals_of
from petrecon.io.formats.format import Format, Sample
from petrecon.io.formats.raw_data import HeaderFacts, RawData
from petrecon.projection.binning import as_sinogram, bins_of_lines

_FLAGS = {"a": "Attenuation", "n": "Normalization", "r": "Random", "s": "Scatter"}
_MOST_REPEATS = 1024  # of the TOF bins or lines in a record


class DataFile:
    """A header, its scanner, and its records."""

    def __init__(self, path: PathLike, model: ScannerModel | None) -> None:
        self.header = header = Header(path)
        if header.text("Data type", "PET").upper() != "PET":
            raise InputError(f"holds {header.text('Data type')[:20]} data; give PET data")
        self.has = {field for field, word in _FLAGS.items() if header.number(f"{word} correction flag", 0)}
        self.is_tof = bool(header.number("TOF information flag", 0))
        self.n_tof = int(header.number("Histo TOF number of bins", 1)) if self.is_tof else 1
        self.n_lines = int(header.number("Maximum number of lines per event", 1))
        if not (1 <= self.n_tof <= _MOST_REPEATS and 1 <= self.n_lines <= _MOST_REPEATS):
            raise InputError(f"its records have under 1 or over {_MOST_REPEATS} TOF bins or lines; correct the header")
        self.table = self._scanner(model)
        self._data = header.path.parent / header.text("Data filename").replace("\\", "/").rpartition("/")[2][:200]
        if "\0" in self._data.name or not self._data.is_file():
            raise InputError(f"names the data file {self._data.name!r}, which is not there; put it beside the header")
        n, size = header.number("Number of events"), self._data.stat().st_size
        fitting = [each for each in map(self._record, ("<f4", "<f8")) if n * each.itemsize == size]
        if not fitting:
            raise InputError(
                f"its flags give {n:,.0f} records of {self._record('<f4').itemsize} bytes, but {self._data.name} has "
                f"{size:,} bytes; copy it again, or write it as CASToR 3.1 does"
            )
        self._type = fitting[0]

    def _scanner(self, model: ScannerModel | None) -> CrystalTable:
        """`--scanner`, or else the file of the header's scanner beside it."""
        name = re.sub(r"[^-\w. ]", "_", self.header.text("Scanner name"))[:100]
        beside = [each for end in ("hscan", "geom") if (each := self.header.path.with_name(f"{name}.{end}")).is_file()]
        table = read_scanner(beside[0]) if beside and not model else crystals_of(model, f"{name}.hscan or {name}.geom")
        axial_mm = self.header.number("Maximum axial difference mm", -1)
        fwhm_ps = self.header.number("TOF resolution") if self.is_tof else None
        return replace(table, max_axial_mm=axial_mm if axial_mm > 0 else table.max_axial_mm, tof_fwhm_ps=fwhm_ps)

    def _record(self, real: str) -> np.dtype:
        def own(names: str) -> list[Any]:
            return [(name, real) for name in names if name in self.has]

        mode = self.header.text("Data mode").lower()
        if mode.startswith("list"):
            n_points = 2 * sum(map(bool, self.header.numbers("POI correction flag", 0)))
            fields = [("ms", "<u4"), *own("a"), ("kind", "u1", (bool(self.header.number("Coincidence kind", 0)) * 1,))]
            fields += [*own("srn"), *[("tof", real)] * self.is_tof, ("points", real, (n_points,))]
        elif mode.startswith("hist"):
            fields = [("ms", "<u4"), *own("arn"), ("bins", [("counts", real), *own("s")], (self.n_tof,))]
        else:
            fields = own("an")
        return np.dtype([*fields, *[("n_lines", "<u2")] * (self.n_lines > 1), ("pairs", "<u4", (self.n_lines, 2))])

    def records(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """With their two crystals. A record of several lines, as from span or mashing, takes its middle one."""
        with open(note_input(self._data), "rb") as file:
            while len(part := np.fromfile(file, self._type, max(20 * EVENTS_AT_ONCE // self._type.itemsize, 1))):
                pairs = part["pairs"][:, 0]
                if self.n_lines > 1:
                    pairs = part["pairs"][np.arange(len(part)), np.minimum(part["n_lines"], self.n_lines) // 2]
                if pairs.max() >= len(self.table):
                    raise InputError(f"has a line outside the {len(self.table):,} crystals; give its own --scanner")
                yield part, pairs[:, 0].astype(np.int32), pairs[:, 1].astype(np.int32)

    def bins(self, layout: SinogramLayout, first: np.ndarray, second: np.ndarray, tof_ps: Any = None) -> np.ndarray:
        return bins_of_lines(layout, self.table.centred_mm, first, second, tof_ps)

    def efficiency(self, layout: SinogramLayout, corrections: str = "n") -> np.ndarray:
        """(plane, view, bin): the sum of 1 / n over the lines that the file lists for its first frame."""
        if not layout.scanner.is_virtual:
            raise InputError("is a norm for CASToR's crystals, and the data are not; give the data's own norm")
        sums, first_ms = np.zeros(math.prod(layout.shape[-3:]) + 1, np.float32), None
        for part, first, second in self.records():
            weights = np.ones(len(part))
            if "ms" in (part.dtype.names or ()):
                first_ms = part["ms"][0] if first_ms is None else first_ms
                weights *= part["ms"] == first_ms
            for name in self.has & set(corrections):
                check_sinogram(part[name], f"its {_FLAGS[name].lower()} correction")
                weights /= np.where(part[name] > 1e-12, part[name], np.inf)
            np.add.at(sums, self.bins(layout.without_tof(), first, second), weights.astype(np.float32))
        return as_sinogram(sums[:-1], layout)

    def survival(self, layout: SinogramLayout) -> np.ndarray | None:
        if "a" not in self.has:
            return None
        whole = self.efficiency(layout)
        return np.minimum(np.divide(self.efficiency(layout, "an"), whole, np.ones_like(whole), where=whole > 0), 1)

    def live_fractions(self, singles: np.ndarray) -> None:
        return None

    @property
    def facts(self) -> dict[str, Any]:
        factor = self.header.number("Calibration factor", 1)
        notes = [f"the header's calibration factor, {factor:g}, is on CASToR's scale and is not used (--calibration)"]
        return {
            "nuclide": stated_nuclide(self.header.text("Isotope", ""), None, None),
            "notes": (*notes[: factor != 1],),
        }

    @property
    def span_s(self) -> tuple[float, float]:
        start_s, duration_s = self.header.number("Start time"), self.header.number("Duration")
        if not 0 <= start_s < start_s + duration_s < 2e6:
            raise InputError(f"starts at {start_s:g} s and lasts {duration_s:g} s; correct the header")
        return start_s, start_s + duration_s


def open_list_mode(path: PathLike, model: ScannerModel | None) -> CrystalListMode:
    """Its a, n and s are known only where events fell, which is not enough: they come from the norm and the μ-map."""
    file = DataFile(path, model)
    step_ps = file.header.number("List TOF quantization bin size", 0)

    def read() -> Iterator[Coincidences]:
        rng = np.random.default_rng(0)
        for part, first, second in file.records():
            # Spread over their own bins, the times do not beat against ours.
            tof_ps = part["tof"] + (step_ps > 0) * step_ps * (rng.random(len(part)) - 0.5) if file.is_tof else None
            rates = part["r"] if "r" in file.has else None
            yield Coincidences(time_s=part["ms"] / 1000, first=first, second=second, tof_ps=tof_ps, randoms_per_s=rates)

    window_ps = max(file.header.number("List TOF measurement range", 0), 0) or None
    facts = file.facts | {"needs_norm": "n" in file.has}
    return CrystalListMode(file.table, read, span_s=file.span_s, tof_window_ps=window_ps, **facts)


def _histogram_facts(file: DataFile) -> HeaderFacts:
    window_ps = file.n_tof * file.header.number("Histo TOF bin size") if file.n_tof > 1 else math.inf
    layout = virtual_layout(file.table if file.n_tof > 1 else replace(file.table, tof_fwhm_ps=None), window_ps)
    centre_mm, grid = (0.0, 0.0, round(file.table.middle_z_mm, 3)), virtual_grid(file.table, layout)
    return HeaderFacts(layout=layout, grid=grid, centre_mm=centre_mm, **file.facts)


def read_histogram(path: PathLike, model: ScannerModel | None) -> RawData:
    """Each time stamp starts a frame, which lasts until the next."""
    file, rng = DataFile(path, model), np.random.default_rng(0)
    stated = _histogram_facts(file)
    layout, bin_ps = stated.layout, file.header.number("Histo TOF bin size", 0)
    flat, counted = layout.without_tof(), dict[int, list[tuple[np.ndarray, np.ndarray]]]()
    rates: dict[int, np.ndarray] = {}
    for part, first, second in file.records():
        counts, background = part["bins"]["counts"], part["r"] if "r" in file.has else np.zeros(len(part))
        background = background + (part["bins"]["s"].sum(axis=1) if "s" in file.has else 0)
        check_sinogram(counts, "the histogram")
        check_sinogram(background, "its randoms and scatter")
        line, tof = np.nonzero(counts)
        tof_ps = (tof + rng.random(len(tof)) - file.n_tof / 2) * bin_ps
        bins, lines = file.bins(layout, first[line], second[line], tof_ps), file.bins(flat, first, second)
        for ms in np.unique(part["ms"]).tolist():
            own = (part["ms"][line] == ms) & (bins >= 0)
            counted.setdefault(ms, []).append((bins[own], counts[line[own], tof[own]]))
            if len(counted) * math.prod(flat.shape) > 2**31:
                raise InputError("has too many time stamps to hold as frames; give its list mode, or fewer frames")
            if file.has & set("rs"):
                sums = rates.setdefault(ms, np.zeros(math.prod(flat.shape) + 1, np.float32))
                np.add.at(sums, lines, (background * (part["ms"] == ms)).astype(np.float32))
    stamps, size = sorted(counted), layout.table_shape
    start_s = np.r_[file.span_s[0], np.array(stamps[1:]) / 1000]
    frames = Frames(start_s, np.diff(start_s, append=file.span_s[1]))
    joined = (map(np.concatenate, zip(*counted[ms])) for ms in stamps)
    sparse = [SparseSinogram.from_unsorted(bins, values, *size) for bins, values in joined]
    in_counts = Sinograms(
        (len(stamps), *flat.shape), lambda t: as_sinogram(rates[stamps[t]][:-1], flat) * frames.duration_s[t]
    )
    return RawData(
        header_facts=replace(stated, frames=frames),
        sinograms=Counts((len(stamps), *layout.shape), sparse.__getitem__),
        efficiency=file.efficiency(layout),
        survival=file.survival(layout),
        background=in_counts if rates else None,
        background_holds=tuple(word for name, word in (("r", "randoms"), ("s", "scatter")) if name in file.has),
    )


def _is_mode(sample: Sample, mode: str) -> bool:
    return bool(re.search(rf"^\s*data mode\s*:\s*{mode}", sample.text or "", re.IGNORECASE | re.MULTILINE))


CASTOR_LIST_MODE = Format(
    description="CASToR list mode",
    recognises=lambda sample: _is_mode(sample, "list"),
    read_header=lambda path, model: open_list_mode(path, model).header_facts,
    open_events=open_list_mode,
)
CASTOR_HISTOGRAM = Format(
    description="a CASToR histogram",
    recognises=lambda sample: _is_mode(sample, "hist"),
    read_header=lambda path, model: _histogram_facts(DataFile(path, model)),
    read_sinograms=read_histogram,
)
CASTOR_NORM = Format(
    description="a CASToR norm",
    recognises=lambda sample: _is_mode(sample, "norm"),
    read_norm=lambda path, model: DataFile(Path(path), model),
)
