"""What a file holds, in words."""

from pathlib import Path
from typing import Any

from petrecon import corrections, io, simulation
from petrecon.data import DynamicImage, Tacs
from petrecon.data.timeline import settle
from petrecon.errors import InputError, about
from petrecon.files.tables import plain, read_table
from petrecon.files.text import read_toml, shipped_folder
from petrecon.files.time_columns import time_column
from petrecon.geometry import ScannerModel
from petrecon.io import sidecar
from petrecon.io.detect import format_of
from petrecon.io.formats.format import Format
from petrecon.io.formats.text import JSON, TABLE, TOML
from petrecon.io.importing.export import holds_counts
from petrecon.io.importing.scanners import read_scanner
from petrecon.io.tables.curves import is_dft
from petrecon.io.tables.voistat import is_voistat
from petrecon.kinetics.result import Fit
from petrecon.reconstruction.methods import METHODS
from petrecon.report.facts import Facts, facts_of, layout_facts, study_facts


def describe(path: Path, model: ScannerModel | None = None) -> tuple[Facts, Any]:
    """Facts as pairs of name and text, and what was read. A header without usable data is described all the same."""
    shipped = (shipped_folder(folder) / f"{path}.toml" for folder in ("scanner_models", "phantoms"))
    path = path if path.exists() else next((each for each in shipped if each.is_file()), path)
    with about(path):
        found = None if (path / "parameters.json").is_file() else format_of(path)
        facts, content = _contents(path, found, model) if found else describe_content(io.load(path))
    return [("kind", found.description if found else "a kinetic fit"), *facts], content


def describe_content(content: Any) -> tuple[Facts, Any]:
    return facts_of(content) + [("note", note) for note in getattr(content, "notes", ())], content


def _contents(path: Path, found: Format, model: ScannerModel | None) -> tuple[Facts, Any]:
    if found is TOML and not {"detector", "blocks"} & set(read_toml(path)):
        return facts_of(simulation.load_phantom(path)), None
    if found is TOML or path.suffix.lower() in (".hscan", ".geom"):
        model = read_scanner(path)
        assert model
        return [*layout_facts(model.layout), ("default grid", model.grid.describe())], None
    if found is JSON:
        return _sidecar_facts(sidecar.read_json(path)), None
    if found is TABLE:
        return describe_content(_table(path))
    if found.read_scan:
        return describe_content(found.read_scan(path))
    if found.read_norm:
        found.read_norm(path, model)
        return [("use", "give it to reconstruct as --norm, or expand it with normalise --like")], None
    if not found.read_header:
        return describe_content(io.import_scan(path, scanner=model) if found.read_array else io.load(path))
    stated = found.read_header(path, model)
    try:
        return (
            _events(path, found, model) if found.open_events else describe_content(io.import_scan(path, scanner=model))
        )
    except InputError as error:
        if not any(cause in str(error) for cause in ("which is not there", "is compressed", "have no timing")):
            raise
        return [*layout_facts(stated.layout), *study_facts(stated, stated.facts), ("problem", str(error))], None


def _events(path: Path, found: Format, model: ScannerModel | None) -> tuple[Facts, Any]:
    from petrecon.io.formats.histogram import count_rate  # here, so that other files are described without numba

    assert found.open_events and found.read_header
    stated, rate = found.read_header(path, model), count_rate(found.open_events(path, model))
    prompts, delayeds = (each @ rate.frames.duration_s for each in (rate.prompts_per_s, rate.delayeds_per_s))
    facts = [
        *layout_facts(stated.layout),
        *study_facts(stated, stated.facts)[1:],
        ("events", f"{prompts:,.0f} prompts and {delayeds:,.0f} delayeds in {rate.frames.end_s[-1]:g} s"),
    ]
    if stated.injection and stated.started:
        facts.append(("injection", f"{stated.injection.since(stated.started):g} s from the start of the scan"))
    if rate.arrival_s:
        facts.append(("tracer arrives", f"at about {rate.arrival_s:g} s"))
    return facts, rate


def _table(path: Path) -> Any:
    if path.suffix.lower() in (".fdef", ".sif", ".acqtimes"):
        return io.load_frames(path)
    header = read_table(path).header or []
    if any(plain(title).startswith("transx") for title in header):
        return corrections.load_motion(path)
    roles = {time_column(title)[0] for title in header}
    return (
        io.load_tacs(path)
        if is_dft(path) or is_voistat(path) or roles & {"start", "end", "duration"}
        else io.load_blood(path)
    )


def _sidecar_facts(content: dict[str, Any]) -> Facts:
    facts: Facts = [
        (name, str(content[name]))
        for name in ("Units", "TracerName", "TracerRadionuclide", "ImageDecayCorrected", "InjectionStart")
        if name in content
    ]
    if "FrameTimesStart" in content or "FrameDuration" in content:
        facts.append(("frames", str(sidecar.read_frames(content))))
        facts += [("note", each) for each in settle(sidecar.timing_of(content, sidecar.read_frames(content))).notes]
    return facts + [("entries", str(len(content)))]


def title_of(result: Any) -> str:
    """What to call a result in a report. Its file's name will not do, since that is often made from the patient's."""
    if isinstance(result, Fit):
        return f"{result.model} {'regions' if result.affine is None else 'maps'}"
    if isinstance(result, DynamicImage):
        method = str(result.metadata.get("ReconMethodName", "")).lower()
        return method.upper() if method in METHODS else method if method == "truth" else "image"
    return "curves" if isinstance(result, Tacs) else type(result).__name__.lower()


def holds_values(path: Path) -> bool:
    """Whether it is an image or a table, and not counts."""
    with about(path):
        found = format_of(path)
        return found is TABLE or bool(found.read_image and not (path.is_dir() and holds_counts(path)))
