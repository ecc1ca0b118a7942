"""What a file holds, in words."""

from pathlib import Path
from typing import Any

import numpy as np

from petrecon._tables import read_table
from petrecon._text import read_toml, shipped_folder
from petrecon.data import Blood, DynamicImage, Scan, Tacs
from petrecon.errors import InputError, about
from petrecon.geometry import ImageGrid, ScannerModel, SinogramLayout, load_scanner
from petrecon.io import import_scan, load, load_blood, load_frames, load_tacs, sidecar
from petrecon.io.curve_files import is_dft, time_column
from petrecon.io.kinds import Kind, kind_of
from petrecon.io.listmode import count_rate
from petrecon.io.sources import LIST_MODE, open_list_mode, read_study
from petrecon.simulation import load_phantom

Facts = list[tuple[str, str]]


def _layout_facts(layout: SinogramLayout) -> Facts:
    scanner = layout.scanner
    timing = f"; {scanner.tof_fwhm_ps:g} ps FWHM" if layout.is_tof else ""
    return [
        (
            "scanner",
            f"{scanner.name}: {scanner.n_rings} rings of {scanner.n_detectors} detectors, "
            f"{scanner.ring_spacing_mm:g} mm apart",
        ),
        (
            "ring",
            f"radius {scanner.radius_mm:g} mm + {scanner.doi_mm:g} mm depth of interaction; "
            f"view offset {scanner.view_offset_deg:g} degrees{timing}",
        ),
        ("sinograms", layout.describe()),
    ]


def _study_facts(thing: Any, facts: dict[str, Any]) -> Facts:
    isotope = thing.nuclide and f"{thing.nuclide.name}, half-life {thing.nuclide.half_life_s:g} s"
    stated = [
        (name, str(facts[name]))
        for name in ("TracerName", "InjectedRadioactivity", "BodyWeight", "TimeZero", "InjectionStart")
        if name in facts
    ]
    return [("frames", str(thing.frames or "no timing")), ("nuclide", isotope or "not stated"), *stated]


def facts_of(thing: Any) -> Facts:
    if isinstance(thing, Scan):
        done, missing = (
            [name for name, applied in thing.applied_corrections.items() if applied == state] for state in (True, False)
        )
        counts = thing.counts.totals
        return [
            *_layout_facts(thing.layout),
            *_study_facts(thing, thing.metadata),
            (
                "counts",
                f"{counts.sum():,.0f} in all; {counts.min():,.0f} to {counts.max():,.0f} per "
                f"frame{'' if thing.counts.are_whole else '; not whole numbers'}",
            ),
            ("patient position", thing.patient_position or "unknown"),
            ("default grid", thing.grid.describe()),
            ("corrections", f"{', '.join(done) or 'none'}; missing: {', '.join(missing) or 'none'}"),
            ("truth", ", ".join(thing.truth.labels.names.values()) if thing.truth else "none"),
        ]
    if isinstance(thing, DynamicImage):
        finite = thing.values[np.isfinite(thing.values)]
        extent = f"{finite.min():.4g} to {finite.max():.4g}" if len(finite) else "none are finite"
        decay = {True: "corrected to the injection", False: "not corrected", None: "not stated"}[thing.decay_corrected]
        return [
            ("grid", ImageGrid(thing.values.shape[1:], thing.voxel_size_mm).describe()),
            *_study_facts(thing, thing.metadata),
            (
                "values",
                f"{extent} ({thing.unit or 'unit not stated'})"
                + f"; {thing.values.size - len(finite):,} are NaN" * (len(finite) < thing.values.size),
            ),
            ("decay", decay),
        ]
    if isinstance(thing, Tacs):
        rows = [
            (name, f"mean {np.nanmean(curve):.6g}" if np.isfinite(curve).any() else "no values")
            for name, curve in zip(thing.names[:40], thing.values)
        ]
        return [
            ("frames", str(thing.frames)),
            ("unit", thing.unit or "not stated"),
            ("regions", str(len(thing.names))),
            ("weights", "none" if thing.weights is None else f"sum {thing.weights.sum():.6g}"),
            *rows,
        ]
    if isinstance(thing, Blood):
        rows = [
            (
                name.replace("_", " "),
                f"{len(t)} samples from {t[0]:g} to {t[-1]:g} s; mean {v.mean():.6g}, peak {v.max():.6g}",
            )
            for name, (t, v) in thing.curves.items()
        ]
        return [("unit", thing.unit or "not stated"), *rows]
    return [("holds", line) for line in repr(thing).splitlines()]


def describe(path: Path, model: ScannerModel | None = None) -> tuple[Facts, Any]:
    """Facts as pairs of name and text, and what was read. A header without usable data is described all the same."""
    shipped = (shipped_folder(folder) / f"{path}.toml" for folder in ("scanner_models", "phantoms"))
    path = path if path.exists() else next((each for each in shipped if each.is_file()), path)
    with about(path):
        kind = None if (path / "parameters.json").is_file() else kind_of(path)
        facts: Facts = [("kind", kind.value if kind else "a kinetic fit")]
        if kind is Kind.TOML:
            if "detector" not in read_toml(path):
                return facts + facts_of(load_phantom(path)), None
            found = load_scanner(path)
            return [*facts, *_layout_facts(found.layout), ("default grid", found.grid.describe())], None
        if kind is Kind.JSON:
            return facts + _sidecar_facts(sidecar.read_json(path)), None
        if kind in (Kind.STIR_SINOGRAM, Kind.SIEMENS_SINOGRAM, *LIST_MODE):
            study = read_study(path, model)
            try:
                content: Any = (
                    count_rate(open_list_mode(path, model)) if kind in LIST_MODE else import_scan(path, scanner=model)
                )
            except InputError as error:
                if not any(cause in str(error) for cause in ("which is not there", "is compressed", "have no timing")):
                    raise
                return [
                    *facts,
                    *_layout_facts(study.layout),
                    *_study_facts(study, study.facts),
                    ("problem", str(error)),
                ], None
            if kind in LIST_MODE:
                events = [
                    f"{rate @ content.frames.duration_s:,.0f} {name}"
                    for name, rate in (("prompts", content.prompts_per_s), ("delayeds", content.delayeds_per_s))
                ]
                facts += [
                    *_layout_facts(study.layout),
                    *_study_facts(study, study.facts)[1:],
                    ("events", f"{' and '.join(events)} in {content.frames.end_s[-1]:g} s"),
                ]
                facts += (
                    [("injection", f"{study.injection_s:g} s from the start of the scan")]
                    if study.injection_s is not None
                    else []
                )
                return facts + (
                    [("tracer arrives", f"at about {content.arrival_s:g} s")] if content.arrival_s else []
                ), content
        else:
            content = (
                _table(path)
                if kind is Kind.TABLE
                else import_scan(path, scanner=model)
                if kind is Kind.ARRAY
                else load(path)
            )
        return facts + facts_of(content) + [("note", note) for note in getattr(content, "notes", ())], content


def _table(path: Path) -> Any:
    if path.suffix.lower() in (".fdef", ".sif", ".acqtimes"):
        return load_frames(path)
    roles = {time_column(title)[0] for title in read_table(path).header or ()}
    return load_tacs(path) if is_dft(path) or roles & {"start", "end", "duration"} else load_blood(path)


def _sidecar_facts(content: dict[str, Any]) -> Facts:
    facts: Facts = [
        (name, str(content[name]))
        for name in ("Units", "TracerName", "TracerRadionuclide", "ImageDecayCorrected", "InjectionStart")
        if name in content
    ]
    if "FrameTimesStart" in content or "FrameDuration" in content:
        facts.append(("frames", str(sidecar.read_frames(content))))
        sidecar.check_decay_factors(content)
    return facts + [("entries", str(len(content)))]
