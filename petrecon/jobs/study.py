"""Every scan of a BIDS dataset, fitted to one table and one report."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import report
from petrecon._version import __version__
from petrecon.errors import InputError, about, unknown, warn, withheld_warnings
from petrecon.files.names import check_writable, staged, stem_of
from petrecon.files.text import PathLike
from petrecon.io import sidecar
from petrecon.io.bids import further_entities
from petrecon.io.dataset import StudyScan, find_scans
from petrecon.io.fits import write_fit
from petrecon.io.inheritance import raw_folder
from petrecon.io.tables.writing import write_table
from petrecon.jobs.curves import CurvesJob
from petrecon.jobs.fitting import FitJob
from petrecon.jobs.result import JobResult
from petrecon.kinetics import agreement
from petrecon.kinetics.fitting import MODELS, model_named
from petrecon.kinetics.merging import Groups
from petrecon.kinetics.options import options_for
from petrecon.progress import shown, track
from petrecon.report.study import study_sections

_FIRST, _LAST = ("subject", "session", "scan", "model", "region"), ("WRSS", "AIC", "flags")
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
    psf_fwhm_mm: float | None = None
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
        record, path = self._record(), Path(self.output, "study.json")
        with about(path):
            is_ours = path.is_file() and sidecar.read_json(path).get("petrecon", {}).get("options") == record
            if path.is_file() and not (is_ours or self.force):
                raise InputError("is of a study with other options; redo it with --force, or choose another folder")
        check_writable(
            *(Path(self.output, name) for name in ("parameters.tsv", "report.html")), force=self.force or is_ours
        )
        with staged(self.output, force=True) as folder:
            sidecar.write_json(folder / path.name, {"petrecon": {"options": record, "command": self.command}})
        rows, messages = list[dict](), list[str]()
        for own, said in track(self._fitted(scans), "Fitting the scans"):
            rows, messages = rows + own, messages + said
        if failed := {row["scan"] for row in rows if row["region"] == "n/a"}:
            warn(f"{len(failed)} of {len(scans)} scans could not be fitted; their rows in parameters.tsv say why")
        return JobResult(self._write(rows, messages), [Path(self.output)], messages)

    def _record(self) -> dict[str, Any]:
        """The options that bear on a fit."""
        left_out = ("root", "models", "output", "scheduler", "workers", "force", "command")
        own = {name: value for name, value in vars(self).items() if name not in left_out}
        own |= {"options": {name: value for name, value in self.options.items() if name != "threads"}}
        return dict(sidecar.jsonable(own | {name: own[name] and str(own[name]) for name in ("labels", "names")}))

    @staticmethod
    def _name(scan: StudyScan) -> str:
        named = "_".join(f"{key}-{value}" for key, value in scan.entities.items())
        return "_".join(
            [
                *(f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities),
                *further_entities(f"{named}_"),
            ]
        )

    def _fitted(self, scans: list[StudyScan]) -> Iterator[tuple[list[dict], list[str]]]:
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
                yield cluster.result_or(future, (died, []))

    def _row(self, scan: StudyScan, model: str) -> dict[str, Any]:
        named, parts = scan.entities, self._name(scan).split("_")
        visit = " ".join([named.get("ses", ""), *(part for part in parts if part.startswith("run-"))]).strip()
        variant = " ".join(part for part in parts if not part.startswith(("sub-", "ses-", "run-")))
        row = {"subject": named["sub"], "session": named.get("ses", "n/a"), "scan": self._name(scan), "model": model}
        return row | {"region": "n/a", "visit": visit, "variant": variant}

    def _fingerprint(self, scan: StudyScan) -> str:
        """Of the options, and of the sizes and times of the files in the scan's folders."""
        folders = filter(None, (scan.data.parent, raw_folder(scan.data), scan.labels and scan.labels.parent))
        files = sorted(
            {path for folder in folders for path in folder.iterdir() if "model-" not in path.name and path.is_file()}
        )
        facts = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        return hashlib.sha256(repr((__version__, self._record(), facts)).encode()).hexdigest()

    def fit_scan(self, scan: StudyScan) -> tuple[list[dict], list[str]]:
        """The rows and warnings of one scan, for all models."""
        folder = Path(
            self.output, *(f"{key}-{scan.entities[key]}" for key in ("sub", "ses") if key in scan.entities), "pet"
        )
        rows, messages, curves = [], [], None
        for model in self.models:
            prefix, kept = f"{self._name(scan)}_model-{model.replace('-', '')}", {}
            with suppress(InputError, OSError, KeyError):
                kept = sidecar.read_json(folder / f"{prefix}_kinpar.json")["petrecon"]["settings"]["study"]
            try:
                if scan.problem:
                    raise InputError(f"{stem_of(scan.data)}: {scan.problem}")
                if self.force or kept.get("fingerprint") != self._fingerprint(scan):
                    with withheld_warnings(), shown(False):
                        curves = curves or self._curves(scan)
                        kept = self._fit(scan, model, curves, folder, prefix)
            except InputError as error:
                rows.append(self._row(scan, model) | {"flags": f"failed: {error}"})
                continue
            for values in zip(*kept["table"].values()):
                found = {name: np.nan if value is None else value for name, value in zip(kept["table"], values)}
                rows.append(
                    self._row(scan, model) | found | {"fitted_as": (model_named(model).needs, *kept["frames_used"])}
                )
            messages += [f"{self._name(scan)}, {model}: {message}" for message in kept["warnings"]]
        return rows, messages

    def _curves(self, scan: StudyScan) -> Any:
        """Those of an image. A table is read by the fit."""
        if scan.labels is None:
            if self.pvc:
                raise InputError(f"{scan.data.name} holds curves already; drop --pvc, or give --labels for the images")
            return None
        options = {"psf_fwhm_mm": self.psf_fwhm_mm}
        return (
            CurvesJob(data=scan.data, labels=scan.labels, names=self.names, pvc=self.pvc, scan_options=options)
            .run()
            .result
        )

    def _fit(self, scan: StudyScan, model: str, curves: Any, folder: Path, prefix: str) -> dict[str, Any]:
        needs = model_named(model).needs
        if needs == "plasma" and not scan.blood:
            raise InputError(f"{stem_of(scan.data)}: has no *_blood.tsv; add it, or use a reference model")
        result = FitJob(
            data=scan.data,
            model=model,
            output=folder,
            inputs=scan.blood * (needs == "plasma"),
            reference=self.reference if needs == "reference" else None,
            regions=self.regions,
            merge=self.merge,
            weights=self.weights,
            input_options=self.input_options,
            options=options_for(model_named(model), self.options),
        ).fitted(curves)[1]
        kept = {
            "fingerprint": self._fingerprint(scan),
            "table": result.table(),
            "warnings": result.settings["warnings"],
        }
        result.settings["study"] = kept = kept | {"frames_used": result.settings["frames_used"]}
        with staged(folder, force=True) as stage:
            write_fit(stage, result, lambda name: f"{prefix}_{'kinpar' if name == 'parameters' else 'tacs'}")
        return kept

    def _write(self, rows: list[dict], messages: list[str]) -> dict[str, list]:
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
        with staged(self.output, force=True) as folder:
            for name, columns in ({"parameters": table} | summaries).items():
                if columns or Path(self.output, f"{name}.tsv").exists():
                    write_table(folder / f"{name}.tsv", columns)
            title = f"Study of {Path(self.root).absolute().name}"
            report.write_report(study_sections(rows, summaries, messages), folder / "report.html", title=title)
        return table
