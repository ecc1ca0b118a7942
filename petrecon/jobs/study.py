"""Every scan of a BIDS dataset, fitted to one table and one report."""

import itertools
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import report
from petrecon.data import Tacs
from petrecon.data.timeline import InjectionTime
from petrecon.errors import InputError, about, naming, unknown, warn
from petrecon.files.inputs import not_as_input, note_input
from petrecon.files.names import PathLike, nearest_folder
from petrecon.files.publishing import PARTS, Result, finish_interrupted, publishing
from petrecon.geometry.blur import Fwhm
from petrecon.io import sidecar
from petrecon.io.dataset import StudyScan, find_scans
from petrecon.io.tables.writing import write_table
from petrecon.jobs.result import JobResult
from petrecon.jobs.study_scan import OF_A_FIT, OF_MAPS, UNFINISHED, FittedScan, ScanOfStudy, name_of
from petrecon.kinetics import agreement
from petrecon.kinetics.fitter.fitting import MODELS, model_named
from petrecon.kinetics.fitter.options import options_for
from petrecon.kinetics.regions.merging import Groups
from petrecon.progress import track
from petrecon.report.study import study_sections

_FIRST, _LAST = ("subject", "session", "scan", "model", "region"), ("WRSS", "AIC", "flags")
_TABLES = ("parameters.tsv", "outliers.tsv", "models.tsv", "reliability.tsv", "occupancy.tsv", "report.html")
_OF_SCANS = tuple(
    f"sub-*/**/sub-*{each}" for each in (*(f"_model-*{end}" for end in (*OF_A_FIT, *OF_MAPS[1:])), "_alignment.*")
)
_INTERNAL = ("visit", "variant", "fitted_as", "is_blocked")
_T_STAR_QUANTILE = 0.75  # of the scans' own. The latest would be that of the noisiest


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
    motion, register : as in `CurvesJob`.
    maps : whether each image is also denoised, and fitted voxel by voxel.
    blocked : the sessions with a drug, if their names do not say so.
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
    motion: str = "auto"
    register: bool = True
    maps: bool = False
    blocked: Sequence[str] = ()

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
            if len({name_of(scan) for scan in scans}) < len(scans):
                raise InputError(
                    "has several tables or images of one scan and segmentation; give one pipeline's folder as the root"
                )
        files, record = self._files, self.recorded_options()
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
            done = self._fitted(scans)
            rows, messages, kept = (
                [one for each in done for one in getattr(each, name)] for name in ("rows", "messages", "files")
            )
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
                table = self._write(
                    folder, rows, messages, {each.caption: each.picture for each in done if each.picture}
                )
        return JobResult(table, [Path(self.output)], messages)

    def _of_other_models(self, earlier: set[Path]) -> list[tuple[Path, Path]]:
        """Their fits stay, unless the study is forced to start afresh."""
        names = (path.relative_to(self.output) for path in earlier if not self.force)
        own = [f"_model-{model.replace('-', '')}_" for model in self.models]
        fits = (name for name in names if name.parts[0].startswith("sub-") and "_model-" in name.name)
        return [(Path(self.output), name) for name in fits if not any(each in name.name for each in own)]

    @property
    def _files(self) -> Result:
        """Fits wait in a hidden folder until all are done, so that the study on disk is always one whole."""

        def unlisted(record: dict[str, Any] | None) -> list[Path]:
            earlier = result.matching(*_TABLES, *_OF_SCANS) if record and PARTS not in record else []
            return earlier + [each for each in result.matching(f"{UNFINISHED}/**/*") if each.is_file()]

        return (result := Result(Path(self.output), None, ("study.json", *_TABLES, *_OF_SCANS), "study.json", unlisted))

    def recorded_options(self) -> dict[str, Any]:
        """The options that bear on a fit. Files among them count by their content, in each scan's fingerprint."""
        left_out = ("root", "models", "output", "scheduler", "workers", "force", "command", "maps", "blocked")
        own = {name: value for name, value in vars(self).items() if name not in left_out}
        own |= {"options": {name: value for name, value in self.options.items() if name != "threads"}}
        return dict(sidecar.jsonable(own | {name: bool(own[name]) for name in ("labels", "names")}))

    def _fitted(self, scans: list[StudyScan]) -> list[FittedScan]:
        """Without a t*, each scan first finds its own. Those that differ from the study's are fitted again."""
        with ExitStack() as stack:
            client = None
            if self.scheduler is not None or self.workers is not None:
                from petrecon.reconstruction.runtime import cluster

                client = stack.enter_context(cluster.connected(self.scheduler, self.workers))
            done = list(track(self._each(client, [(scan, None, None) for scan in scans]), "Fitting the scans"))
            own = {
                model: [each.t_stars_min[model] for each in done if model in each.t_stars_min] for model in self.models
            }
            common = {
                model: float(np.quantile(each, _T_STAR_QUANTILE, method="higher"))
                for model, each in own.items()
                if each
            }
            if not (common or self.maps):
                return done
            again = [(scan, common, each.curves) for scan, each in zip(scans, done)]
            return list(track(self._each(client, again), "Making the maps" if self.maps else "Fitting from one t*"))

    def _each(self, client: Any, arguments: list[tuple]) -> Iterator[FittedScan]:
        if client is None:
            yield from itertools.starmap(self.fit_scan, arguments)
            return
        from petrecon.reconstruction.runtime import cluster

        threads = self.options.get("threads") or min(cluster.wait_for_workers(client).values())
        job = replace(self, output=Path(self.output).absolute(), options={**self.options, "threads": threads})
        futures = [client.submit(cluster.alone, job.fit_scan, *each, pure=False) for each in arguments]
        for (scan, *_), future in zip(arguments, futures):
            died = [
                ScanOfStudy(self, scan).row(name) | {"flags": "failed: its workers kept dying"} for name in self.models
            ]
            yield cluster.result_or(future, FittedScan(died))

    def fit_scan(
        self, scan: StudyScan, t_stars_min: Mapping[str, float] | None = None, curves: Tacs | None = None
    ) -> FittedScan:
        """All models of one scan. With the study's `t_stars_min` by model, the fits are final and maps are made."""
        return ScanOfStudy(self, scan, curves).fitted(t_stars_min)

    def _write(
        self, folder: Path, rows: list[dict], messages: list[str], pictures: dict[str, bytes]
    ) -> dict[str, list]:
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
            "occupancy": agreement.occupancies(rows),
        }
        for name, columns in ({"parameters": table} | summaries).items():
            if columns:
                write_table(folder / f"{name}.tsv", columns)
        report.write_report(
            study_sections(rows, summaries, messages, pictures), folder / "report.html", title="petrecon study"
        )
        return table


def _same_options(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    """A study of version 0.1.0 named the files of its labels, and stated what was then the default tail."""
    if not isinstance(then := stored.get("options"), dict):
        return False
    then = now | dict.fromkeys(["injection_time"]) | then | {name: bool(then.get(name)) for name in ("labels", "names")}
    if stored.get("version") == "0.1.0" and then["input_options"] == now["input_options"] | {"tail": "hold"}:
        then["input_options"] = now["input_options"]
    return bool(then == now)
