"""What a file holds, in words."""

from pathlib import Path
from typing import Any

from petrecon._tables import read_table
from petrecon._text import read_toml, shipped_folder
from petrecon.errors import InputError, about
from petrecon.geometry import ScannerModel, load_scanner
from petrecon.io import import_scan, load, load_blood, load_frames, load_tacs, sidecar
from petrecon.io.detect import Kind, kind_of
from petrecon.io.formats.histogram import count_rate
from petrecon.io.importing.sources import LIST_MODE, open_list_mode, read_study
from petrecon.io.tables.curves import is_dft, time_column
from petrecon.report.facts import Facts, facts_of, layout_facts, study_facts
from petrecon.simulation import load_phantom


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
            return [*facts, *layout_facts(found.layout), ("default grid", found.grid.describe())], None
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
                    *layout_facts(study.layout),
                    *study_facts(study, study.facts),
                    ("problem", str(error)),
                ], None
            if kind in LIST_MODE:
                events = [
                    f"{rate @ content.frames.duration_s:,.0f} {name}"
                    for name, rate in (("prompts", content.prompts_per_s), ("delayeds", content.delayeds_per_s))
                ]
                facts += [
                    *layout_facts(study.layout),
                    *study_facts(study, study.facts)[1:],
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
