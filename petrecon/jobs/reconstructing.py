"""From a scan's files to an image's."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage, Scan, Volume
from petrecon.errors import InputError, about, collected_warnings, naming, unknown
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike, nearest_folder, stem_of
from petrecon.files.publishing import Publication, Result, finish_interrupted, publishing
from petrecon.io import bids, load, load_blood, load_volume, outputs, sidecar
from petrecon.io.exporting import dicom_source
from petrecon.io.images import check_image_name, is_image_name, load_untimed
from petrecon.io.results import write
from petrecon.io.tables.motion import motion_path, write_poses
from petrecon.jobs.bootstrap import draw_paths, write_draws
from petrecon.jobs.provenance import changed_options, difference, earlier_record, provenance
from petrecon.jobs.result import JobResult
from petrecon.jobs.scans import read_scan
from petrecon.kinetics import Fit
from petrecon.reconstruction import Choices, reconstruct, reconstruct_patlak
from petrecon.reconstruction.api import choose_grid
from petrecon.reconstruction.record import scan_facts
from petrecon.reconstruction.runtime.frame_cache import with_frame_cache

_NOT_DIRECT: dict[str, Any] = {"method": "ppxa", "prior": "learned", "solver": "circulant"}
_NOT_DIRECT |= dict.fromkeys(("subsets", "filter_fwhm_mm", "max_activity"))


@dataclass(frozen=True, kw_only=True)
class ReconstructionJob:
    """All that `petrecon reconstruct` does: check the outputs, read, reconstruct with checkpoints, and write.

    Attributes
    ----------
    data : a scan, sinograms, list mode or an array.
    output : an image's name, or with `direct` also a folder. With neither this nor `bids`, it is named after `data`.
    scan_options : keywords of `import_scan`, and `estimate_scatter`.
    options : keywords of `reconstruct`, or with `direct` of `reconstruct_patlak`.
    anatomy, like : image files, for the keywords of these names. The anatomy may be "learned".
    choices : an earlier result or its sidecar, whose learned choices are to be used.
    direct, inputs, units : "patlak", with blood files and the unit of those that state none.
    bids, subject, session : a PET-BIDS dataset to write into.
    facts : entries for the sidecar, by their BIDS names.
    command : the command line's flags, recorded so that `--config` can repeat the run.
    bootstrap : how many images of resampled counts to make, in a folder beside the output, for `fit`'s error maps.

    Examples
    --------
    >>> import petrecon
    >>> from petrecon.jobs import ReconstructionJob
    >>> petrecon.save(petrecon.simulate("cylinder", "prt-1-2d", voxel_size_mm=6), "cylinder.h5")
    >>> done = ReconstructionJob(data="cylinder.h5", options={"method": "osem"}).run()
    >>> [path.name for path in done.files], done.result.unit
    (['cylinder.nii.gz', 'cylinder_motion.tsv'], 'Bq/mL')
    """

    data: PathLike
    output: PathLike | None = None
    scan_options: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    anatomy: PathLike | None = None
    like: PathLike | None = None
    choices: PathLike | None = None
    direct: str | None = None
    inputs: Sequence[PathLike] = ()
    units: str | None = None
    bids: PathLike | None = None
    subject: str | None = None
    session: str | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    force: bool = False
    command: Mapping[str, Any] | None = None
    bootstrap: int | None = None

    def __post_init__(self) -> None:
        if bool(self.bids) != bool(self.subject):
            raise InputError("--bids and --subject go together; give both")
        if self.bootstrap is not None and (self.direct or not self._output or not 2 <= self.bootstrap <= 999):
            raise InputError("--bootstrap takes 2 to 999, with -o and without --direct; change one of them")
        if self.direct is None:
            if self.inputs or any(self.options.get(name) is not None for name in ("t_star_min", "delay_s")):
                raise InputError(
                    "--input, --t-star and --delay belong to --direct patlak; add that, or use petrecon fit"
                )
        elif self.direct != "patlak":
            raise unknown("direct model", self.direct, ["patlak"])
        elif not self.inputs:
            raise InputError("--direct patlak needs the blood; give --input")
        elif self.bids or any(self.options.get(name, usual) != usual for name, usual in _NOT_DIRECT.items()):
            raise InputError(
                "--direct uses the default method and writes maps; drop the options of other methods, and --bids"
            )

    @property
    def _output(self) -> Path | None:
        if self.output or self.bids:
            return Path(self.output) if self.output else None
        return Path(Path(self.data).name.partition(".")[0] + ("-patlak" if self.direct else ".nii.gz"))

    @property
    def _is_into_folder(self) -> bool:
        return bool(self.direct and not is_image_name(str(self._output)))

    @property
    def _is_debiased(self) -> bool:
        return (self.options.get("method") or "ppxa").lower() == "ppxa" and not self.direct

    @property
    def _targets(self) -> list[Path]:
        own = [self._output / "Ki.nii.gz" if self._is_into_folder else self._output] if self._output else []
        return own + ([bids.image_path(self.bids, self.subject or "", self.session)] if self.bids else [])

    @cached_property
    def _results(self) -> list[Result]:
        """The local one first. A raw BIDS dataset has no place for a table of poses, but its sidecar holds them."""
        shared = [outputs.with_sidecar(self._targets[-1])] if self.bids else []
        shared += [bids.debiased_file(each.path) for each in shared if self._is_debiased]
        if self._output is None:
            return shared
        if self._is_into_folder:
            return [outputs.fit_folder(self._output, "motion.tsv", "motion.json", has_maps=True)]
        check_image_name(self._output)
        companions = [*outputs.MOTION * (self.options.get("motion") != "none" or bool(self.scan_options.get("beds")))]
        companions += [outputs.DRAWS] * bool(self.bootstrap) + [outputs.GUIDE] * (str(self.anatomy) == "learned")
        companions += [outputs.DEBIASED] * self._is_debiased + [outputs.FIELDS] * (self.options.get("motion") != "none")
        return [outputs.with_sidecar(self._output, *companions, *["_intercept.*"] * bool(self.direct)), *shared]

    @property
    def checkpoint(self) -> Path:
        """Where an unfinished run keeps its state. In a BIDS dataset the file is hidden."""
        first = self._targets[0]
        if self.bids and not self._output:
            return Path(self.bids, f".{first.name}.checkpoint")
        return first.with_name(f"{first.name}.checkpoint")

    def changed_options(self) -> list[str]:
        """The flags by which the run that left a result in this place differed."""
        record = earlier_record(self._results[0])
        return changed_options(record, self.command) if record and self.command else []

    def is_done(self) -> bool:
        """Whether the result is there whole, from these options and from inputs with the content that they have now."""
        return self._difference() is None and all(target.is_file() for target in self._targets)

    def _difference(self) -> str | None:
        record = earlier_record(self._results[0])
        return difference(self._results[0], record, self.command) if record and self.command else ""

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`, and the checkpoint is deleted only once the result is written.

        A checkpoint of the same run is taken up. With the option `resume`, so is its finished result.
        """
        if self.options.get("resume"):
            for each in self._results:
                finish_interrupted(nearest_folder(each.folder))
            if self.is_done():
                self.checkpoint.unlink(missing_ok=True)
                return JobResult(load(self._results[0].path), [], [])
            if (cause := self._difference()) and not self.force:
                raise naming(self._targets[0], f"{cause}; redo it with --force, or choose another name")
        finished: list[Path] = []
        with (
            publishing(*self._results, force=self.force, scratch=self.options.get("scratch") or self._home) as out,
            collected_warnings() as messages,
            ExitStack() as stack,
        ):
            result, source = self._reconstruct(out, stack, finished)
            record = result.settings if isinstance(result, Fit) else result.metadata["petrecon"]
            record.update({"warnings": messages} | source | ({"bootstrap": self.bootstrap} if self.bootstrap else {}))
            files = self._targets + self._write(out, result, record.get("reconstruction", record)["motion"])
        for path in finished:
            path.unlink(missing_ok=True)
        return JobResult(result, files, messages)

    @property
    def _home(self) -> Path:
        return nearest_folder(self.checkpoint.parent)

    def _reconstruct(
        self, out: Publication, stack: ExitStack, finished_checkpoints: list[Path]
    ) -> tuple[DynamicImage | Fit, dict[str, Any]]:
        """The result, and the record of its inputs. The small ones are read first, so that a fault is found early."""
        options = {name: value for name, value in self.options.items() if value is not None}
        guide: Any = "learned" if str(self.anatomy) == "learned" else options.get("anatomy")
        guide = guide or (load_volume(self.anatomy) if self.anatomy else None)
        like = load_untimed(self.like) if self.like else options.get("like")
        blood = (
            load_blood(self.inputs, unit=self.units, injection_time=self.scan_options.get("injection_time"))
            if self.inputs
            else None
        )
        if self.choices:
            with about(record := sidecar.sidecar_path(self.choices)):
                options["choices"] = Choices.of(sidecar.read_json(record))
        if isinstance(options.get("motion"), str | Path) and Path(options["motion"]).suffix:
            for path in (options["motion"], sidecar.sidecar_path(options["motion"])):
                note_input(path)
        scan = self._read_scan(options)
        source = provenance(self.command, out.inputs) | self._dicom_source()
        if self.scan_options.get("estimate_scatter") and scan.acquisitions:
            options.pop("motion", None)  # the scan has its poses now
        grid = choose_grid(scan, like, options.pop("voxel_size_mm", None), options.pop("fov_mm", None))
        n_frames = len(scan.image_frames or [None])
        out.require_room(
            self._results[0], 4 * (1 + self._is_debiased + (self.bootstrap or 0)) * n_frames * math.prod(grid.shape)
        )
        if isinstance(guide, Volume) and self.anatomy:
            with about(self.anatomy):
                guide.on_grid(grid, scan.to_ras)
        options |= {"anatomy": guide, "like": grid, "checkpoint": self.checkpoint, "resume": True}
        options |= {"finished_checkpoints": finished_checkpoints, "replaces_checkpoint": self.force}
        with about(self.data):
            scan = with_frame_cache(stack, scan)
            if blood is not None:
                own = {name: value for name, value in options.items() if name not in _NOT_DIRECT}
                return reconstruct_patlak(scan, blood, **own), source
            image = reconstruct(scan, **options)
            if self.bootstrap:
                with out.writing(self._results[0]) as path:
                    write_draws(scan, image, options, draw_paths(path, self.bootstrap))
            return image, source

    def _dicom_source(self) -> dict[str, Any]:
        maps = self.scan_options.get("mu_map") or []
        given = [self.scan_options.get("ct"), *(maps if isinstance(maps, list | tuple) else [maps]), self.data]
        found = dicom_source(each for each in given if isinstance(each, str | Path))
        return {"dicom_source": found} if found else {}

    def _read_scan(self, options: dict[str, Any]) -> Scan:
        for_scatter = {name: options[name] for name in ("motion", "memory") if name in options}
        scan = read_scan(self.data, self.scan_options, self.options.get("threads"), **for_scatter)
        scan = replace(scan, metadata=scan.metadata | dict(self.facts))
        if self.bids:
            known = {"TracerRadionuclide": scan.nuclide, "FrameDuration": scan.frames}
            with about(self.bids):
                bids.require_facts(scan_facts(scan) | {name: value for name, value in known.items() if value})
        return scan

    def _write(self, out: Publication, result: DynamicImage | Fit, motion: dict[str, Any]) -> list[Path]:
        """Returns the further files of the local result."""
        if self.bids and isinstance(result, DynamicImage):
            with out.writing(self._results[bool(self._output)]) as path:
                bids.write_raw_image(path, result, dict(self.facts))
                bids.describe_dataset(Path(self.bids), "raw")
            if self._is_debiased:
                with out.writing(self._results[-1]) as path:
                    bids.write_debiased(path, result, self.bids)
        if self._output is None:
            return []
        poses, files = motion.get("poses"), []
        with out.writing(self._results[0]) as path:
            if isinstance(result, Fit) and not self._is_into_folder:
                _write_as_two_maps(result, path)
            else:
                write(result, path)
            if poses and (len(poses["time"]) > 1 or any(poses["displacement_mm"])):
                table = "motion.tsv" if self._is_into_folder else motion_path(path).name
                write_poses((path if self._is_into_folder else path.parent) / table, poses)
                files.append(self._results[0].folder / table)
        return files + [each.parent for each in draw_paths(self._output, min(self.bootstrap or 0, 1))]


def _write_as_two_maps(maps: Fit, path: Path) -> None:
    """Ki under the name given, with the intercept beside it."""
    stem = stem_of(path)
    for parameter, name in (("Ki", path.name), ("intercept", f"{stem}_intercept{path.name[len(stem) :]}")):
        write(maps.map(parameter), path.with_name(name))
        record = {"Units": maps.unit(parameter), "petrecon": {"settings": maps.settings}}
        sidecar.write_json(sidecar.sidecar_path(path.with_name(name)), record)
