"""What each kind of result adds to the report: sections, and layers of the viewer."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from petrecon.data import Blood, DynamicImage, Scan, Tacs, Volume
from petrecon.errors import InputError
from petrecon.kinetics import Fit
from petrecon.kinetics.agreement import outcome_of
from petrecon.kinetics.fitter.preparation import suv_scale
from petrecon.kinetics.regions.curves import CURVES_WARNING, warnings_of
from petrecon.report.comparison_figures import comparison_figures
from petrecon.report.drawing import knows_sides
from petrecon.report.facts import as_text, facts_of, fit_facts, in_words
from petrecon.report.fit_figures import fit_figures
from petrecon.report.methods import fit_paragraph, methods_paragraph
from petrecon.report.motion_figure import fields_figure, motion_figure
from petrecon.report.overviews import plot
from petrecon.report.quality import quality_figure
from petrecon.report.section import Section
from petrecon.report.viewer_data import Layer
from petrecon.simulation import Comparison

_MAX_FIT_FIGURES = 4
_WEIGHTS = {"factor": "factor on the rule", "tv_weights": "TV weights", "wavelet_weights": "wavelet weights"}


@contextmanager
def _reading_record(name: str, what: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        raise InputError(
            f"{name}: the sidecar's record of the {what} is damaged; restore it, or remove its 'petrecon' entry"
        ) from None


def _add_motion(record: dict[str, Any], section: Section, image: DynamicImage | None = None) -> None:
    if record.get("is_rigid") is False:
        section.motion_figures.append(fields_figure(record, image))
    if record:
        section.motion = f"It was {'corrected' if record['corrected'] else 'not corrected'}: {record['reason']}."
    if len(record.get("poses", {}).get("trans_x", ())) > 1:
        section.motion_figures.append(motion_figure(record["poses"]))


def _add_notes(notes: Any, section: Section) -> None:
    section.warnings += [note.removeprefix(CURVES_WARNING) for note in notes if note.startswith(CURVES_WARNING)]
    section.notes += [note for note in notes if not note.startswith(CURVES_WARNING)]


def _checks(record: dict[str, Any]) -> list[str]:
    if "misfit" not in record:
        return []
    return [
        "The corrections and the field of view were compared with the counts. "
        + ("Any fault is among the warnings above." if record["warnings"] else "No fault was found."),
        f"Beyond their noise, the image misplaces {record['misfit']:.1%} of the busiest frame's counts.",
    ]


@dataclass
class Contents:
    sections: list[Section] = field(default_factory=list)
    layers: list[Layer] = field(default_factory=list)

    def add(self, name: str, result: Any) -> None:
        if isinstance(result, Section):
            self.sections.append(result)
        elif isinstance(result, DynamicImage):
            self._image(name, result)
        elif isinstance(result, Volume):
            self.volume(name, result, "labels" if result.names else "map")
        elif isinstance(result, Fit):
            self._fit(name, result)
        elif isinstance(result, Comparison):
            self._comparison(name, result)
        elif isinstance(result, Scan | Tacs | Blood):
            self.sections.append(section := Section(name, facts_of(result), figures=[plot(result)]))
            _add_notes(result.notes, section)
            if isinstance(result, Scan):
                self._scan(name, result)
        elif isinstance(result, Mapping):
            self.sections.append(Section(name, table={in_words(str(key)): each for key, each in result.items()}))
        else:
            raise InputError(
                f"{name}: a {type(result).__name__} cannot go in a report; give images, scans, curves or fits"
            )

    def volume(
        self, name: str, volume: Volume | None, kind: str, *, sides_known: bool = True, is_shown: bool = False
    ) -> None:
        if volume:
            values, unit = (
                volume.values[None] if kind == "labels" else volume.values[None].astype(np.float32),
                volume.unit or "",
            )
            self.layers.append(
                Layer(
                    name,
                    values,
                    volume.affine,
                    unit,
                    name,
                    None,
                    sides_known,
                    kind,
                    None,
                    volume.names,
                    is_shown or kind == "map",
                )
            )

    def _scan(self, name: str, scan: Scan) -> None:
        known = scan.patient_position is not None
        if scan.truth:
            self._image(f"{name}: truth", scan.truth.image)
            self.volume(f"{name}: MR", scan.truth.anatomy, "anatomy")
            self.volume(f"{name}: labels", scan.truth.labels, "labels")
        self.volume(f"{name}: μ-map", scan.mu_map, "anatomy", sides_known=known)

    def _comparison(self, name: str, result: Comparison) -> None:
        table = {in_words(key): each for key, each in result.summary().items()}
        self.sections.append(Section(name, table=table, figures=list(comparison_figures(result).values())))
        if result.truth:
            self._image("truth", result.truth.image)
        for label, each in result.methods.items():
            self._image(label, each.image)
        if result.truth:
            self.volume("MR", result.truth.anatomy, "anatomy")
            self.volume("labels", result.truth.labels, "labels")

    def _image(self, name: str, image: DynamicImage) -> None:
        unit, known, suv = image.unit or "unit not stated", knows_sides(image.metadata), None
        if image.decay_corrected:
            with suppress(InputError):
                suv = suv_scale(image, None, None, {})
        is_pet = bool(len(image.values) > 1 or image.frames)
        self.layers.append(
            Layer(
                name,
                image.values,
                image.affine,
                unit,
                unit if is_pet else name,
                image.frames,
                known,
                "pet" if is_pet else "map",
                suv,
                debiased=image.debiased,
            )
        )
        self.volume(f"{name}: learned guide", image.guide, "anatomy", sides_known=known, is_shown=True)
        record, section = image.metadata.get("petrecon", {}), Section(name, facts_of(image), warnings_of(image))
        if "corrections" in record:
            with _reading_record(name, "reconstruction"):
                weights = record.get("weights", {})
                section.facts += [(label, as_text(weights[key])) for key, label in _WEIGHTS.items() if key in weights]
                section.notes, section.corrections = list(record["notes"]), dict(record["corrections"])
                section.figures, section.methods = [quality_figure(record)], methods_paragraph(image, record)
                section.checks = _checks(record)
        if "denoising" in record:
            with _reading_record(name, "denoising"):
                section.notes += ["it was denoised with the prior of the default method", *record["denoising"]["notes"]]
        with _reading_record(name, "motion"):
            for key in ("motion", "realignment"):
                _add_motion(record.get(key) or {}, section, image)
        if image.metadata.get("ReconMethodName") != "truth" or section.warnings:
            self.sections.append(section)

    def _fit(self, name: str, result: Fit) -> None:
        settings, direct = result.settings, result.settings.get("reconstruction", {})
        messages = [*settings.get("warnings", []), *settings.get("image_warnings", []), *direct.get("warnings", [])]
        section = Section(name, fit_facts(result), list(dict.fromkeys(messages)), methods=fit_paragraph(result))
        _add_notes([*direct.get("notes", []), *settings.get("notes", [])], section)
        _add_motion(direct.get("motion") or {}, section)
        section.checks = _checks(direct)
        if result.affine is None:
            section.table = {in_words(key, result.unit): each for key, each in result.table().items()}
            section.figures = fit_figures(result, _MAX_FIT_FIGURES)
        else:
            first = outcome_of(result.parameters)
            for key, values in (
                result.parameters | {key: each for key, each in result.errors.items() if key.endswith("_se")}
            ).items():
                title = f"{name}: {in_words(key, lambda _: 'unitless')}"
                is_shown = key.removesuffix("_se") == first
                layer = Layer(
                    title, values[None], result.affine, result.unit(key), key, None, knows_sides(settings), "map"
                )
                self.layers.append(replace(layer, is_shown=is_shown))
        self.sections.append(section)
