"""Every scan of a BIDS dataset, fitted to one table and one report."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import report
from petrecon._version import __version__
from petrecon.data import Tacs
from petrecon.data.timeline import InjectionTime
from petrecon.data.units import conversion
from petrecon.errors import InputError, about, naming, unknown, warn, withheld_warnings
from petrecon.files.identifiers import without_paths
from petrecon.files.inputs import digest, not_as_input, note_input
from petrecon.files.names import PathLike, nearest_folder
from petrecon.files.publishing import PARTS, Result, finish_interrupted, published, publishing
from petrecon.geometry.blur import Fwhm
from petrecon.io import sidecar
from petrecon.io.bids import further_entities, write_derivative_files
from petrecon.io.dataset import StudyScan, find_scans
from petrecon.io.inheritance import raw_folder, sidecars_of
from petrecon.io.outputs import is_part
from petrecon.io.tables.curves import read_tacs
from petrecon.io.tables.writing import write_table
from petrecon.jobs.curves import CurvesJob
from petrecon.jobs.fitting import FitJob
from petrecon.jobs.result import JobResult
from petrecon.kinetics import agreement
from petrecon.kinetics.fitter.fitting import MODELS, model_named
from petrecon.kinetics.fitter.options import options_for
from petrecon.kinetics.regions.merging import Groups
from petrecon.progress import shown, track
from petrecon.report.study import study_sections

_FIRST, _LAST = ("subject", "session", "scan", "model", "region"), ("WRSS", "AIC", "flags")
_TABLES = ("parameters.tsv", "outliers.tsv", "models.tsv", "reliability.tsv", "report.html")
_OF_A_FIT = ("_kinpar.json", "_kinpar.tsv", "_tacs.tsv")
_FITS = tuple(f"sub-*/**/sub-*_model-*{ending}" for ending in _OF_A_FIT)
_SMALL = (".json", ".tsv", ".txt", ".ctab", ".npz")
_UNFINISHED = ".unfinished"
_OfScan = tuple[list[dict], list[str], list[tuple[Path, Path]]]
_INTERNAL = ("visit", "variant", "fitted_as")


@dataclass(frozen=True, kw_only=True)
class StudyJob:
    """All that `petrecon study` does. Fits that `output` holds already, of the same files and options, are kept.

    Attributes
    ----------
    root, models : a PET-BIDS dataset, and some of `kinetics.MODELS`.
    labels, names, segmentation : one label image for all images, in place of the dataset's curves or labels; the table
        of its names; and the only `seg` entity to use.
    pvc, psf_fwhm_mm : for curves that are taken from images.
    regions, reference, merge, weights, input_options, options : as in `FitJob`. Each model gets those that it can use.
    scheduler, workers : Dask's, which then gets whole scans.
    """

    root: PathLike
    models: Sequence[str]
    output: PathLike
    labels: PathLike | None = None
    names: PathLike | None = None
    segmentation: str | None = None
    pvc: str | None = None
    psf_fwhm_mm: Fwhm | None = None
    regions: Sequence[str] = ()
    reference: str | None = None
    merge: Groups = field(default_factory=dict)
    weights: str | None = None
    input_options: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    scheduler: str | None = None
    workers: int | None = None
    force: bool = False
    command: Mapping[str, Any] | None = None
    injection_time: InjectionTime = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "models", tuple(dict.fromkeys(name.lower() for name in self.models)))
        for name in self.models or ("",):
            if name not in MODELS:
                raise unknown("model", name, MODELS)
            if model_named(name).needs == "reference" and not self.reference:
                raise InputError(f"{name} takes a reference curve; give --reference")
        usable = [options_for(model_named(name), self.options) for name in self.models]
        given = {key for key, value in self.options.items() if value not in (None, {})}
        fixed = {name for own in usable for name in own.get("fixed", ())}
        for name in (given - {key for own in usable for key in own}) | (set(self.options.get("fixed", ())) - fixed):
            raise InputError(f"none of the models has a use for {name}; drop it")

    def run(self) -> JobResult:
        """Its result is the table of parameters, as columns. A scan that fails becomes a row with the reason."""
        with about(self.root):
            scans = find_scans(
                Path(self.root).absolute(), Path(self.labels).absolute() if self.labels else None, self.segmentation
            )
            if len({self._name(scan) for scan in scans}) < len(scans):
                raise InputError(
                    "has several tables or images of one scan and segmentation; give one pipeline's folder as the root"
                )
        files, record = self._files, self._record()
        finish_interrupted(nearest_folder(files.folder))
        with about(path := files.part("study.json")), not_as_input():
            is_ours = path.is_file() and _same_options(sidecar.read_json(path).get("petrecon", {}), record)
            if path.is_file() and not (is_ours or self.force):
                raise InputError("is of a study with other options; redo it with --force, or choose another folder")
        earlier = files.earlier_parts()
        for path in set(files.matching(*files.patterns)) - earlier if is_ours and not self.force else ():
            raise naming(path, "is not as the study left it; move it away, or overwrite it with --force")
        with publishing(files, force=self.force or is_ours) as out:
            for each in filter(None, (self.labels, self.names, *(one for s in scans for one in (s.data, *s.blood)))):
                note_input(each)
            rows, messages, kept = list[dict](), list[str](), list[tuple[Path, Path]]()
            for own, said, made in track(self._fitted(scans), "Fitting the scans"):
                rows, messages, kept = rows + own, messages + said, kept + made
            if failed := {row["scan"] for row in rows if row["region"] == "n/a"}:
                warn(f"{len(failed)} of {len(scans)} scans could not be fitted; their rows in parameters.tsv say why")
            with out.writing(files) as folder:
                for top, name in kept + self._of_other_models(earlier):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(top / name, folder / name)
                # Inside the dataset it will be shared with it, so there it names no file.
                is_shared = Path(self.output).resolve().is_relative_to(Path(self.root).resolve())
                own_record = {"options": record} | ({} if is_shared else {"command": self.command})
                sidecar.write_json(folder / "study.json", {"petrecon": own_record})
                table = self._write(folder, rows, messages)
        return JobResult(table, [Path(self.output)], messages)

    def _of_other_models(self, earlier: set[Path]) -> list[tuple[Path, Path]]:
        """Their fits stay, unless the study is forced to start afresh."""
        names = (path.relative_to(self.output) for path in earlier if not self.force)
        own = [f"_model-{model.replace('-', '')}_" for model in self.models]
        fits = (name for name in names if name.parts[0].startswith("sub-"))
        return [(Path(self.output), name) for name in fits if not any(each in name.name for each in own)]

    @property
    def _files(self) -> Result:
        """Fits wait in a hidden folder until all are done, so that the study on disk is always one whole."""

        def unlisted(record: dict[str, Any] | None) -> list[Path]:
            earlier = result.matching(*_TABLES, *_FITS) if record and PARTS not in record else []
            return earlier + [each for each in result.matching(f"{_UNFINISHED}/**/*") if each.is_file()]

        return (result := Result(Path(self.output), None, ("study.json", *_TABLES, *_FITS), "study.json", unlisted))

    def _record(self) -> dict[str, Any]:
        """The options that bear on a fit. Files among them count by their content, in each scan's fingerprint."""
        left_out = ("root", "models", "output", "scheduler", "workers", "force", "command")
        own = {name: value for name, value in vars(self).items() if name not in left_out}
        own |= {"options": {name: value for name, value in self.options.items() if name != "threads"}}
        return dict(sidecar.jsonable(own | {name: bool(own[name]) for name in ("labels", "names")}))

    @staticmethod
    def _name(scan: StudyScan) -> str:
        named = "_".join(f"{key}-{value}" for key, value in scan.entities.items())
        return "_".join(
            [
                *(f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities),
                *further_entities(f"{named}_"),
            ]
        )

    def _fitted(self, scans: list[StudyScan]) -> Iterator[_OfScan]:
        if self.scheduler is None and self.workers is None:
            yield from map(self.fit_scan, scans)
            return
        from petrecon.reconstruction.runtime import cluster

        with cluster.connected(self.scheduler, self.workers) as client:
            threads = self.options.get("threads") or min(cluster.wait_for_workers(client).values())
            job = replace(self, output=Path(self.output).absolute(), options={**self.options, "threads": threads})
            futures = [client.submit(cluster.alone, job.fit_scan, scan, pure=False) for scan in scans]
            for scan, future in zip(scans, futures):
                died = [self._row(scan, name) | {"flags": "failed: its workers kept dying"} for name in self.models]
                yield cluster.result_or(future, (died, [], []))

    def _row(self, scan: StudyScan, model: str) -> dict[str, Any]:
        named, parts = scan.entities, self._name(scan).split("_")
        visit = " ".join([named.get("ses", ""), *(part for part in parts if part.startswith("run-"))]).strip()
        variant = " ".join(part for part in parts if not part.startswith(("sub-", "ses-", "run-")))
        row = {"subject": named["sub"], "session": named.get("ses", "n/a"), "scan": self._name(scan), "model": model}
        return row | {"region": "n/a", "visit": visit, "variant": variant}

    def _fingerprint(self, scan: StudyScan) -> str:
        """Of the options, and of the content of the scan's files and of every small file that could go with them."""
        own = [Path(each) for each in (scan.data, scan.labels, self.names, *scan.blood) if each]
        folders = {each.parent for each in own} | set(filter(None, [raw_folder(scan.data)]))
        beside = [each for folder in folders for each in folder.iterdir() if each.name.endswith(_SMALL)]
        subject = f"sub-{scan.entities['sub']}_"
        beside = [each for each in beside if each.name.startswith(subject) or not each.name.startswith("sub-")]
        inherited = [above for each in (*own, *beside) for above in sidecars_of(each)]
        files = {*own, *inherited, *(each for each in beside if "model-" not in each.name)}
        files |= {Path(self.weights)} if self.weights else set()
        contents = [(each.name, digest(each)) for each in files if each.is_file()]
        return hashlib.sha256(repr((__version__, self._record(), sorted(contents))).encode()).hexdigest()

    def _kept(self, top: Path, name: Path, fingerprint: str) -> dict[str, Any] | None:
        """What a fit that lies in `top` recorded, if it is whole and is of these inputs and options."""
        with suppress(InputError, OSError, KeyError, TypeError), not_as_input():
            record = sidecar.read_json(top / f"{name}_kinpar.json")["petrecon"]
            is_whole = all(is_part(top / f"{name}{ending}", record) for ending in _OF_A_FIT[1:])
            return own if is_whole and (own := record["settings"]["study"])["fingerprint"] == fingerprint else None
        return None

    def fit_scan(self, scan: StudyScan) -> _OfScan:
        """The rows, warnings and files of one scan, for all models. A file is a folder and the name within it."""
        folder = Path(*(f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities), "pet")
        places = [Path(self.output, _UNFINISHED), *[Path(self.output)] * (not self.force)]
        rows, messages, files, curves, fingerprint = [], [], [], None, ""
        for model in self.models:
            name = folder / f"{self._name(scan)}_model-{model.replace('-', '')}"
            try:
                if scan.problem:
                    raise InputError(scan.problem)
                with about(scan.data):
                    fingerprint = fingerprint or self._fingerprint(scan)
                found = ((top, self._kept(top, name, fingerprint)) for top in places)
                top, kept = next((each for each in found if each[1]), (places[0], None))
                if kept is None:
                    with withheld_warnings(), shown(False):
                        curves = curves or self._curves(scan)
                        kept = self._fit(scan, model, curves, top / name, fingerprint)
            except InputError as error:
                rows.append(self._row(scan, model) | {"flags": f"failed: {self._shown(str(error))}"})
                continue
            files += [(top, Path(f"{name}{ending}")) for ending in _OF_A_FIT]
            for values in zip(*kept["table"].values()):
                row = {name: np.nan if value is None else value for name, value in zip(kept["table"], values)}
                rows.append(
                    self._row(scan, model) | row | {"fitted_as": (model_named(model).needs, *kept["frames_used"])}
                )
            messages += [f"{self._name(scan)}, {model}: {message}" for message in kept["warnings"]]
        return rows, messages, files

    def _shown(self, message: str) -> str:
        """For the table and the report, which name a file of the dataset by its BIDS name alone, and no other."""
        return without_paths(re.sub(re.escape(f"{Path(self.root).absolute()}{os.sep}") + r"([^\s/]+/)*", "", message))

    def _curves(self, scan: StudyScan) -> Any:
        """Those of an image. A table is read by the fit."""
        if scan.labels is None:
            if self.pvc:
                raise InputError(f"{scan.data.name} holds curves already; drop --pvc, or give --labels for the images")
            return self._with_references(scan) if scan.references else None
        options = {"psf_fwhm_mm": self.psf_fwhm_mm, "injection_time": self.injection_time}
        return (
            CurvesJob(data=scan.data, labels=scan.labels, names=self.names, pvc=self.pvc, scan_options=options)
            .run()
            .result
        )

    def _with_references(self, scan: StudyScan) -> Tacs:
        curves = read_tacs(scan.data, None, None, None, self.injection_time, scan.blood)
        for path in scan.references:
            other = read_tacs(path, None, None, None, self.injection_time, scan.blood)
            if other.frames != curves.frames:
                raise naming(path, "has other frames than the scan's curves; make both again")
            if new := [name for name in other.names if name not in curves.names]:
                values = other.select(new).values * (
                    1 if other.unit == curves.unit else conversion(other.unit, curves.unit)
                )
                curves = replace(curves, names=(*curves.names, *new), values=np.vstack([curves.values, values]))
        return curves

    def _fit(self, scan: StudyScan, model: str, curves: Any, name: Path, fingerprint: str) -> dict[str, Any]:
        needs = model_named(model).needs
        if needs == "plasma" and not scan.blood:
            raise InputError("has no blood recording; add it, or use a reference model")
        result = FitJob(
            data=scan.data,
            model=model,
            output=name.parent,
            inputs=scan.blood * (needs == "plasma"),
            reference=self.reference if needs == "reference" else None,
            regions=self.regions,
            merge=self.merge,
            weights=self.weights,
            injection_time=self.injection_time,
            input_options=self.input_options,
            options=options_for(model_named(model), self.options),
        ).fitted(curves)[1]
        kept = {
            "fingerprint": fingerprint,
            "table": result.table(),
            "warnings": list(map(self._shown, result.settings["warnings"])),
        }
        result.settings["study"] = kept = kept | {"frames_used": result.settings["frames_used"]}
        with published(Result(Path(f"{name}_kinpar.json"), name.name, _OF_A_FIT, _OF_A_FIT[0]), force=True) as path:
            write_derivative_files(path.parent, name.name, result)
        return kept

    def _write(self, folder: Path, rows: list[dict], messages: list[str]) -> dict[str, list]:
        middle = [
            name
            for name in dict.fromkeys(key for row in rows for key in row)
            if name not in (*_FIRST, *_LAST, *_INTERNAL)
        ]
        middle.sort(key=lambda name: name.endswith("_se"))
        table = {name: [row.get(name, np.nan) for row in rows] for name in (*_FIRST, *middle, *_LAST)}
        summaries = {
            "outliers": agreement.outliers(rows),
            "models": agreement.model_comparison(rows),
            "reliability": agreement.retest_agreement(rows),
        }
        for name, columns in ({"parameters": table} | summaries).items():
            if columns:
                write_table(folder / f"{name}.tsv", columns)
        report.write_report(study_sections(rows, summaries, messages), folder / "report.html", title="petrecon study")
        return table


def _same_options(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    """A study of version 0.1.0 named the files of its labels, and stated what was then the default tail."""
    if not isinstance(then := stored.get("options"), dict):
        return False
    then = dict.fromkeys(now) | then | {name: bool(then.get(name)) for name in ("labels", "names")}
    if stored.get("version") == "0.1.0" and then["input_options"] == now["input_options"] | {"tail": "hold"}:
        then["input_options"] = now["input_options"]
    return bool(then == now)
