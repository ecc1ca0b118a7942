"""The HTML report: one file that needs no network."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np

from petrecon._version import __version__
from petrecon.data import Volume
from petrecon.errors import collected_warnings, naming
from petrecon.files.identifiers import without_paths
from petrecon.files.names import PathLike
from petrecon.files.publishing import Result, published
from petrecon.io.outputs import single_file
from petrecon.io.sharing import shareable
from petrecon.report.contents import Contents
from petrecon.report.drawing import Figure, method_colours
from petrecon.report.facts import as_text
from petrecon.report.section import Section
from petrecon.report.viewer_data import pack

_PIXEL_DENSITY = 1.5  # of figures, per CSS pixel
_COLOUR_MAPS = {"magma": "magma", "grey": "gray", "inverse grey": "gray_r", "hot": "hot", "viridis": "viridis"}
_COLOUR_MAPS |= {"rainbow": "turbo", "blue to red": "coolwarm"}
_VIEWER_SCRIPTS = ("layers", "planes", "curves", "controls")


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _tiles(figure: Figure) -> list[str]:
    return list(map(_data_url, figure.tiles(100 * _PIXEL_DENSITY)))


def _asset(name: str) -> str:
    return (files("petrecon.report") / "assets" / name).read_text(encoding="utf-8")


def report_file(path: PathLike) -> Result:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise naming(path, "is not the name of a web page; end it with .html")
    return single_file(path)


def write_report(
    results: Mapping[str, Any],
    path: PathLike,
    *,
    title: str = "petrecon report",
    force: bool = False,
    anatomy: Volume | None = None,
    labels: Volume | None = None,
) -> None:
    """Write a self-contained page of named images, maps, scans, curves, fits, comparisons, or tables as columns.

    The images are fused on the `anatomy`, an MR, CT or μ-map, and the `labels` are outlined on them.
    """
    contents = Contents()
    with published(report_file(path), force=force) as target:
        with collected_warnings() as messages:
            for name, result in results.items():
                contents.add(name, shareable(result))
            contents.volume("anatomy", anatomy, "anatomy")
            contents.volume("regions", labels, "labels")
            packed, rounding = pack(contents.layers)
            tiles = {
                id(figure): _tiles(figure)
                for each in contents.sections
                for figure in (*each.figures, *each.motion_figures)
            }
        if messages:
            contents.sections.insert(0, Section("Making this report", warnings=messages))
        for section in contents.sections:
            section.warnings, section.notes = (
                [*map(without_paths, each)] for each in (section.warnings, section.notes)
            )
        maps = {
            name: matplotlib.colormaps[own](np.arange(256), bytes=True)[:, :3].ravel().tolist()
            for name, own in _COLOUR_MAPS.items()
        }
        start = {"under": anatomy and "anatomy", "outlines": labels and "regions"}
        colours = method_colours(each.name for each in contents.layers if each.kind == "pet")
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters.update(
            cell=as_text, png=_data_url, tiles=lambda figure: tiles[id(figure)], rows=lambda table: zip(*table.values())
        )
        page = environment.from_string(_asset("report.html")).render(
            title=title,
            version=__version__,
            density=_PIXEL_DENSITY,
            sections=contents.sections,
            has_viewer=any(each.kind != "labels" for each in contents.layers),
            data={"layers": packed, "palettes": maps, "lineColours": colours, "start": start},
            rounding=rounding,
            style=_asset("report.css"),
            page_script=_asset("page.js"),
            viewer_script="\n".join(_asset(f"viewer_{name}.js") for name in _VIEWER_SCRIPTS),
        )
        target.write_text(page, encoding="utf-8", errors="replace")
