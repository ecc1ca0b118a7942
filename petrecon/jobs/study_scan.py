"""One scan of a study: its motion, registration, curves, fits and maps, each kept on disk once it is done."""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import reconstruction
from petrecon._version import __version__
from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.data.units import conversion
from petrecon.errors import InputError, about, naming, withheld_warnings
from petrecon.files.identifiers import without_paths
from petrecon.files.inputs import digest, not_as_input
from petrecon.files.publishing import PARTS, Result, published
from petrecon.io import sidecar
from petrecon.io.anatomy import mr_of
from petrecon.io.bids import further_entities, write_derivative_files
from petrecon.io.dataset import StudyScan
from petrecon.io.inheritance import raw_folder, sidecars_of
from petrecon.io.outputs import shared_debiased
from petrecon.io.tables.curves import read_tacs
from petrecon.jobs.curves import CurvesJob
from petrecon.jobs.fitting import FitJob
from petrecon.kernels.compiling import using_threads
from petrecon.kinetics.fitter.fitting import model_named
from petrecon.kinetics.fitter.options import options_for
from petrecon.kinetics.regions.curves import CURVES_WARNING, shares_noise
from petrecon.progress import shown
from petrecon.report.alignment_figure import alignment_figure

OF_A_FIT, OF_MAPS = ("_kinpar.json", "_kinpar.tsv", "_tacs.tsv"), ("_kinpar.json", "_meas-*_mimap.*")
UNFINISHED = ".unfinished"
_OF_A_PICTURE = ("_alignment.json", "_alignment.png")
_SMALL = (".json", ".tsv", ".txt", ".ctab", ".npz")
_BLOCKED = r"block|drug|displace|occup|challenge|postdose"  # in a session's name


@dataclass
class FittedScan:
    """Its `rows` of the study's table, warnings, and `files`, each a folder and the name within it.

    `t_stars_min` are its own automatic ones, by model. An image has `curves`, and a `picture` as PNG.
    """

    rows: list[dict]
    messages: list[str] = field(default_factory=list)
    files: list[tuple[Path, Path]] = field(default_factory=list)
    t_stars_min: dict[str, float] = field(default_factory=dict)
    curves: Tacs | None = None
    picture: bytes | None = None
    caption: str = ""


def name_of(scan: StudyScan) -> str:
    named = "_".join(f"{key}-{value}" for key, value in scan.entities.items())
    first = (f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities)
    return "_".join([*first, *further_entities(f"{named}_")])


class ScanOfStudy:
    """`study` is the `StudyJob`, for its options. `curves` are the image's, if they have been taken already."""

    def __init__(self, study: Any, scan: StudyScan, curves: Tacs | None = None) -> None:
        self._study, self._scan, self._curves, self._name = study, scan, curves, name_of(scan)
        self._folder = Path(*(f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities), "pet")
        self._waiting = Path(study.output, UNFINISHED)

    def row(self, model: str) -> dict[str, Any]:
        named, parts, session = self._scan.entities, self._name.split("_"), self._scan.entities.get("ses", "")
        given = [each.removeprefix("ses-") for each in self._study.blocked]
        return {
            "subject": named["sub"],
            "session": session or "n/a",
            "scan": self._name,
            "model": model,
            "region": "n/a",
            "visit": " ".join([session, *(part for part in parts if part.startswith("run-"))]).strip(),
            "variant": " ".join(part for part in parts if not part.startswith(("sub-", "ses-", "run-"))),
            "is_blocked": session in given
            if given
            else bool(re.search(_BLOCKED, session.lower())) and not re.match("un|pre|no", session.lower()),
        }

    def fitted(self, t_stars_min: Mapping[str, float] | None) -> FittedScan:
        """A model that fails becomes a row with the reason."""
        done = FittedScan([])
        for model in self._study.models:
            try:
                with withheld_warnings(), shown(False):
                    if self._scan.problem:
                        raise InputError(self._scan.problem)
                    self._add_fit(done, model, t_stars_min)
                    if self._scan.labels and not done.picture:
                        self._add_picture(done)
                    if self._study.maps and t_stars_min is not None:
                        self._add_maps(done, model, t_stars_min.get(model))
            except InputError as error:
                done.rows.append(self.row(model) | {"flags": f"failed: {self._shown(str(error))}"})
        return replace(done, curves=self._curves)

    def _add_fit(self, done: FittedScan, model: str, t_stars_min: Mapping[str, float] | None) -> None:
        stem, wanted = f"{self._name}_model-{model.replace('-', '')}", (t_stars_min or {}).get(model)
        kept, files = self._kept(stem, OF_A_FIT)
        if kept is None or wanted not in (None, kept["t_star_min"]):
            result = self._fit_job(model, wanted).fitted(self._table())[1]
            settings = result.settings
            own = (
                kept["own_t_star_min"] if kept else settings["t_star_min"] if settings.get("t_star_automatic") else None
            )
            settings["study"] = {
                "fingerprint": self._fingerprint,
                "table": result.table(),
                "warnings": list(map(self._shown, settings["warnings"])),
                "frames_used": settings["frames_used"],
                "t_star_min": settings.get("t_star_min"),
                "own_t_star_min": own,
            }
            with published(self._result(self._waiting, stem, OF_A_FIT), force=True) as path:
                write_derivative_files(path.parent, stem, result)
            kept, files = self._kept(stem, OF_A_FIT)
        assert kept
        done.files += files
        done.messages += [f"{self._name}, {model}: {message}" for message in kept["warnings"]]
        done.t_stars_min |= {} if kept["own_t_star_min"] is None else {model: kept["own_t_star_min"]}
        for values in zip(*kept["table"].values()):
            row = {name: np.nan if value is None else value for name, value in zip(kept["table"], values)}
            done.rows.append(self.row(model) | row | {"fitted_as": (model_named(model).needs, *kept["frames_used"])})

    def _add_picture(self, done: FittedScan) -> None:
        if self._kept(self._name, _OF_A_PICTURE)[0] is None:
            image, labels, notes = self._aligned
            with published(self._result(self._waiting, self._name, _OF_A_PICTURE), force=True) as path:
                alignment_figure(image, labels).savefig(path.with_suffix(".png"), dpi=90)
                sidecar.write_json(
                    path, {"petrecon": {"settings": {"study": {"fingerprint": self._fingerprint, "notes": notes}}}}
                )
        kept, files = self._kept(self._name, _OF_A_PICTURE)
        assert kept
        done.files += files
        done.picture = next((top / name).read_bytes() for top, name in files if name.suffix == ".png")
        done.caption = f"{self._name}: {'; '.join(kept['notes']) or 'nothing had to be moved'}"

    def _add_maps(self, done: FittedScan, model: str, t_star_min: float | None) -> None:
        if self._scan.labels is None:
            done.messages.append(f"{self._name}, {model}: it has only curves, so no maps; give --labels for its images")
            return
        stem = f"{self._name}_model-{model.replace('-', '')}_desc-maps"
        kept = self._kept(stem, OF_MAPS)[0]
        if kept is None or kept["t_star_min"] != t_star_min:
            job = self._fit_job(model, t_star_min)
            own = {"labels": self._scan.labels, "names": self._study.names, "register": self._study.register}
            result = replace(job, regions=(), motion="none", **own).fitted(self._denoised)[1]
            result.settings["study"] = {"fingerprint": self._fingerprint, "t_star_min": t_star_min}
            with published(self._result(self._waiting, stem, OF_MAPS), force=True) as path:
                write_derivative_files(path.parent, stem, result)
        done.files += self._kept(stem, OF_MAPS)[1]

    def _result(self, top: Path, stem: str, endings: tuple[str, ...]) -> Result:
        return Result(top / self._folder / f"{stem}{endings[0]}", stem, endings, endings[0])

    def _kept(self, stem: str, endings: tuple[str, ...]) -> tuple[dict[str, Any] | None, list[tuple[Path, Path]]]:
        """What a result on disk recorded, and its files, if it is whole and is of these inputs and options."""
        fingerprint = self._fingerprint
        for top in [self._waiting, *[Path(self._study.output)] * (not self._study.force)]:
            with suppress(InputError, OSError, KeyError, TypeError), not_as_input():
                result = self._result(top, stem, endings)
                record, parts = sidecar.read_json(result.path)["petrecon"], result.earlier_parts()
                if (
                    parts >= set(map(result.part, record[PARTS]))
                    and record["settings"]["study"]["fingerprint"] == fingerprint
                ):
                    return record["settings"]["study"], [(top, each.relative_to(top)) for each in sorted(parts)]
        return None, []

    @cached_property
    def _fingerprint(self) -> str:
        """Of the options, and of the content of the scan's files and of every small file that could go with them."""
        scan, study = self._scan, self._study
        with about(scan.data):
            own = [Path(each) for each in (scan.data, scan.labels, study.names, *scan.blood) if each]
            folders = {each.parent for each in own} | set(filter(None, [raw_folder(scan.data)]))
            beside = [each for folder in folders for each in folder.iterdir() if each.name.endswith(_SMALL)]
            subject = f"sub-{scan.entities['sub']}_"
            beside = [each for each in beside if each.name.startswith(subject) or not each.name.startswith("sub-")]
            inherited = [above for each in (*own, *beside) for above in sidecars_of(each)]
            further = (
                study.weights and Path(study.weights),
                scan.labels and mr_of(scan.labels),
                shared_debiased(scan.data),
            )
            files = {*own, *inherited, *filter(None, further), *(each for each in beside if "model-" not in each.name)}
            contents = [(each.name, digest(each)) for each in files if each.is_file()]
        return hashlib.sha256(repr((__version__, study.recorded_options(), sorted(contents))).encode()).hexdigest()

    def _shown(self, message: str) -> str:
        """For the table and the report, which name a file of the dataset by its BIDS name alone, and no other."""
        root = re.escape(f"{Path(self._study.root).absolute()}{os.sep}")
        return without_paths(re.sub(root + r"([^\s/]+/)*", "", message))

    @property
    def _curves_job(self) -> CurvesJob:
        study, scan = self._study, self._scan
        options = {"psf_fwhm_mm": study.psf_fwhm_mm if study.pvc else None, "injection_time": study.injection_time}
        own = {name: getattr(study, name) for name in ("names", "pvc", "motion", "register")}
        return CurvesJob(data=scan.data, labels=scan.labels, scan_options=options, **own)

    @cached_property
    def _aligned(self) -> tuple[DynamicImage, Volume, list[str]]:
        with about(self._scan.data), using_threads(self._study.options.get("threads")):
            return self._curves_job.aligned()

    @cached_property
    def _denoised(self) -> DynamicImage:
        """An image of `reconstruct` needs no more."""
        image, options = (
            self._aligned[0],
            {"psf_fwhm_mm": self._study.psf_fwhm_mm, "threads": self._study.options.get("threads")},
        )
        with about(self._scan.data):
            return image if shares_noise(image) else reconstruction.denoise(image, motion="none", **options)

    def _table(self) -> Tacs | None:
        """The curves of an image, or a table's with its reference regions. A plain table is read by the fit."""
        scan = self._scan
        if scan.labels is None:
            if self._study.pvc:
                raise InputError(f"{scan.data.name} holds curves already; drop --pvc, or give --labels for the images")
            return self._with_references() if scan.references else None
        if self._curves is None:
            with withheld_warnings() as messages, about(scan.data):
                curves = self._curves_job.of_image(*self._aligned)
            self._curves = replace(curves, notes=(*curves.notes, *(f"{CURVES_WARNING}{each}" for each in messages)))
        return self._curves

    def _with_references(self) -> Tacs:
        scan, injection_time = self._scan, self._study.injection_time
        curves = read_tacs(scan.data, None, None, None, injection_time, scan.blood)
        for path in scan.references:
            other = read_tacs(path, None, None, None, injection_time, scan.blood)
            if other.frames != curves.frames:
                raise naming(path, "has other frames than the scan's curves; make both again")
            if new := [name for name in other.names if name not in curves.names]:
                values = other.select(new).values * (
                    1 if other.unit == curves.unit else conversion(other.unit, curves.unit)
                )
                curves = replace(curves, names=(*curves.names, *new), values=np.vstack([curves.values, values]))
        return curves

    def _fit_job(self, model: str, t_star_min: float | None) -> FitJob:
        study, scan, needs = self._study, self._scan, model_named(model).needs
        if needs == "plasma" and not scan.blood:
            raise InputError("has no blood recording; add it, or use a reference model")
        return FitJob(
            data=scan.data,
            model=model,
            output=self._waiting,
            inputs=scan.blood * (needs == "plasma"),
            reference=study.reference if needs == "reference" else None,
            regions=study.regions,
            merge=study.merge,
            weights=study.weights,
            injection_time=study.injection_time,
            input_options=study.input_options,
            options=options_for(model_named(model), study.options)
            | ({} if t_star_min is None else {"t_star_min": t_star_min}),
        )
