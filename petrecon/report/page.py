"""The HTML report: one file that needs no network."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np

from petrecon._files import staged_file
from petrecon._text import PathLike
from petrecon._version import __version__
from petrecon.data import Blood, DynamicImage, Scan, Tacs, Volume
from petrecon.errors import InputError
from petrecon.kinetics import Fit
from petrecon.report.comparison_figures import comparison_figures
from petrecon.report.drawing import Figure
from petrecon.report.facts import as_text, facts_of, fit_facts
from petrecon.report.fit_figures import fit_figures
from petrecon.report.methods import methods_paragraph
from petrecon.report.motion_figure import motion_figure
from petrecon.report.overviews import plot
from petrecon.report.quality import quality_figure
from petrecon.report.section import Section
from petrecon.report.viewer_data import Layer, pack
from petrecon.simulation import Comparison

_MAX_FIT_FIGURES = 4
_PIXEL_DENSITY = 1.5  # of figures, per CSS pixel


def _image(name: str, image: DynamicImage, sections: list[Section], layers: list[Layer]) -> None:
    unit, known = image.unit or "unit not stated", image.metadata.get("PatientPosition") != "unknown"
    layers.append(
        Layer(
            name,
            image.values,
            image.affine,
            unit,
            unit if len(image.values) > 1 or image.frames else name,
            image.frames,
            known,
        )
    )
    record = image.metadata.get("petrecon", {})
    section = Section(name, facts_of(image))
    if "corrections" in record:
        try:
            section.facts += [
                (label, as_text(record["weights"][key]))
                for key, label in (
                    ("factor", "factor on the rule"),
                    ("tv_weights", "TV weights"),
                    ("wavelet_weights", "wavelet weights"),
                )
                if key in record.get("weights", {})
            ]
            section.warnings, section.notes, section.corrections = (
                list(record["warnings"]),
                list(record["notes"]),
                dict(record["corrections"]),
            )
            section.figures, section.methods = [quality_figure(record)], methods_paragraph(image, record)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise InputError(
                f"{name}: the sidecar's record of the reconstruction is damaged; restore it, "
                "or remove its 'petrecon' entry"
            ) from None
    for name_in_record in ("motion", "realignment"):
        try:
            _motion(record.get(name_in_record) or {}, name_in_record, section)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise InputError(f"{name}: the sidecar's record of the motion is damaged; restore it") from None
    if image.metadata.get("ReconMethodName") != "truth":
        sections.append(section)


def _motion(record: dict[str, Any], label: str, section: Section) -> None:
    if record:
        section.facts.append((label, f"{'corrected' if record['corrected'] else 'not corrected'}: {record['reason']}"))
    if len(record.get("poses", {}).get("trans_x", ())) > 1:
        section.figures.append(motion_figure(record["poses"]))


def _fit(name: str, result: Fit, sections: list[Section], layers: list[Layer]) -> None:
    settings = result.settings
    section = Section(name, fit_facts(result))
    section.warnings, section.notes = list(settings.get("warnings", [])), list(settings.get("notes", []))
    _motion(settings.get("reconstruction", {}).get("motion") or {}, "motion", section)
    if result.affine is None:
        section.table, section.figures = result.table(), fit_figures(result, _MAX_FIT_FIGURES)
    else:
        layers += [
            Layer(f"{name}: {each}", values[None], result.affine, result.unit(each), each)
            for each, values in result.parameters.items()
        ]
    sections.append(section)


def _add(name: str, result: Any, sections: list[Section], layers: list[Layer]) -> None:
    if isinstance(result, Section):
        sections.append(result)
    elif isinstance(result, DynamicImage):
        _image(name, result, sections, layers)
    elif isinstance(result, Volume):
        layers.append(
            Layer(name, result.values[None].astype(np.float32), result.affine, result.unit or "unit not stated", name)
        )
    elif isinstance(result, Fit):
        _fit(name, result, sections, layers)
    elif isinstance(result, Comparison):
        sections.append(Section(name, table=result.summary(), figures=list(comparison_figures(result).values())))
        for label, image in (
            ({"truth": result.truth.image} if result.truth else {})
            | {key: each.image for key, each in result.methods.items()}
        ).items():
            _image(label, image, sections, layers)
    elif isinstance(result, Scan | Tacs | Blood):
        sections.append(Section(name, facts_of(result), notes=list(result.notes), figures=[plot(result)]))
        if isinstance(result, Scan) and result.truth:
            _image(f"{name}: truth", result.truth.image, sections, layers)
    elif isinstance(result, Mapping):
        sections.append(Section(name, table=result))
    else:
        raise InputError(
            f"{name}: a {type(result).__name__} cannot go in a report; give images, scans, curves, fits or comparisons"
        )


def _tiles(figure: Figure) -> list[str]:
    return ["data:image/png;base64," + base64.b64encode(each).decode() for each in figure.tiles(100 * _PIXEL_DENSITY)]


def write_report(
    results: Mapping[str, Any], path: PathLike, *, title: str = "petrecon report", force: bool = False
) -> None:
    """Write a self-contained page of named images, maps, scans, curves, fits, comparisons, or tables as columns."""
    sections: list[Section] = []
    layers: list[Layer] = []
    with staged_file(path, force=force) as target:
        if target.suffix.lower() not in (".html", ".htm"):
            raise InputError("is not the name of a web page; end it with .html")
        for name, result in results.items():
            _add(name, result, sections, layers)
        packed, rounding = pack(layers)
        maps = {
            name: matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for name in ("magma", "gray_r", "viridis", "turbo")
        }
        assets = {
            name: (files("petrecon.report") / "assets" / f"report.{name}").read_text(encoding="utf-8")
            for name in ("html", "css", "js")
        }
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters.update(cell=as_text, tiles=_tiles, rows=lambda table: zip(*table.values()))
        page = environment.from_string(assets["html"]).render(
            title=title,
            version=__version__,
            density=_PIXEL_DENSITY,
            sections=sections,
            data={"layers": packed, "colours": maps},
            rounding=rounding,
            assets=assets,
        )
        target.write_text(page, encoding="utf-8", errors="replace")
