"""From a scan's files to an image's."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage, Scan, Volume
from petrecon.errors import InputError, about, collected_warnings, unknown
from petrecon.files.names import check_writable, staged, staged_file, stem_of
from petrecon.files.text import PathLike
from petrecon.io import bids, load_blood, load_volume, save, sidecar
from petrecon.io.images import check_image_name, is_image_name, load_image
from petrecon.io.tables.motion import motion_path, write_poses
from petrecon.jobs.bootstrap import draw_paths, write_draws
from petrecon.jobs.result import JobResult
from petrecon.jobs.scans import read_scan
from petrecon.kinetics import Fit
from petrecon.reconstruction import Choices, reconstruct, reconstruct_patlak
from petrecon.reconstruction.api import choose_grid
from petrecon.reconstruction.record import scan_facts
from petrecon.reconstruction.runtime.checkpoint import remove_checkpoint
from petrecon.reconstruction.runtime.spool import spooled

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
    def _targets(self) -> list[Path]:
        own = [self._output / "Ki.nii.gz" if self._is_into_folder else self._output] if self._output else []
        return own + ([bids.image_path(self.bids, self.subject or "", self.session)] if self.bids else [])

    @property
    def _motion_table(self) -> Path | None:
        """A raw BIDS dataset has no place for one; the image's sidecar holds the poses too."""
        return self._output and (self._output / "motion.tsv" if self._is_into_folder else motion_path(self._output))

    @property
    def _draws(self) -> list[Path]:
        return draw_paths(self._output, self.bootstrap) if self._output and self.bootstrap else []

    @property
    def checkpoint(self) -> Path:
        """Where an unfinished run keeps its state. In a BIDS dataset the file is hidden."""
        first = self._targets[0]
        if self.bids and not self._output:
            return Path(self.bids, f".{first.name}.checkpoint")
        return first.with_name(f"{first.name}.checkpoint")

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`, and the checkpoint is deleted only once the result is written."""
        for target in self._targets:
            check_image_name(target)
            check_writable(target, sidecar.sidecar_path(target), force=self.force)
        if self._motion_table:
            check_writable(self._motion_table, sidecar.sidecar_path(self._motion_table), force=self.force)
        check_writable(*self._draws, force=self.force)
        finished: list[Path] = []
        with collected_warnings() as messages, ExitStack() as stack:
            result = self._reconstruct(stack, finished)
        record = result.settings if isinstance(result, Fit) else result.metadata["petrecon"]
        record.update({"warnings": messages} | ({"command": dict(self.command)} if self.command else {}))
        record.update({"bootstrap": self.bootstrap} if self.bootstrap else {})
        self._write(result)
        files = self._targets + self._write_poses(record.get("reconstruction", record)["motion"].get("poses"))
        files += [path.parent for path in self._draws[:1]]
        for path in finished:
            remove_checkpoint(path)
        return JobResult(result, files, messages)

    def _reconstruct(self, stack: ExitStack, finished_checkpoints: list[Path]) -> DynamicImage | Fit:
        """The small inputs are read first, so that a fault in one is found before the scan is read."""
        options = {name: value for name, value in self.options.items() if value is not None}
        guide: Any = "learned" if str(self.anatomy) == "learned" else options.get("anatomy")
        guide = guide or (load_volume(self.anatomy) if self.anatomy else None)
        like = load_image(self.like) if self.like else options.get("like")
        blood = load_blood(self.inputs, unit=self.units) if self.inputs else None
        if self.choices:
            with about(record := sidecar.sidecar_path(self.choices)):
                options["choices"] = Choices.of(sidecar.read_json(record))
        options.setdefault("scratch", next(each for each in self.checkpoint.absolute().parents if each.exists()))
        scan = self._read_scan(options)
        if self.scan_options.get("estimate_scatter") and scan.acquisitions:
            options.pop("motion", None)  # the scan has its poses now
        grid = choose_grid(scan, like, options.pop("voxel_size_mm", None), options.pop("fov_mm", None))
        n_frames = len(scan.image_frames or [None])
        check_writable(
            self._targets[0], force=self.force, n_bytes=4 * (1 + len(self._draws)) * n_frames * math.prod(grid.shape)
        )
        if isinstance(guide, Volume) and self.anatomy:
            with about(self.anatomy):
                guide.on_grid(grid, scan.to_ras)
        if self.force and not options.get("resume"):
            remove_checkpoint(self.checkpoint)
        options |= {"anatomy": guide, "like": grid, "checkpoint": self.checkpoint}
        options |= {"finished_checkpoints": finished_checkpoints}
        with about(self.data):
            scan = spooled(stack, scan, options["scratch"])
            if blood is None:
                image = reconstruct(scan, **options)
                if self._draws:
                    write_draws(scan, image, options, self._draws, self.force)
                return image
            return reconstruct_patlak(scan, blood, **{k: v for k, v in options.items() if k not in _NOT_DIRECT})

    def _read_scan(self, options: dict[str, Any]) -> Scan:
        for_scatter = {name: options[name] for name in ("motion", "memory", "scratch") if name in options}
        scan = read_scan(self.data, self.scan_options, self.options.get("threads"), **for_scatter)
        scan = replace(scan, metadata=scan.metadata | dict(self.facts))
        if self.bids:
            known = {"TracerRadionuclide": scan.nuclide, "FrameDuration": scan.frames}
            with about(self.bids):
                bids.require_facts(scan_facts(scan) | {name: value for name, value in known.items() if value})
        return scan

    def _write_poses(self, poses: dict[str, list] | None) -> list[Path]:
        """Without poses, the table of a result that has just been overwritten goes too."""
        table = self._motion_table
        if table and poses and (len(poses["time"]) > 1 or any(poses["displacement_mm"])):
            with staged_file(table, force=self.force) as target:
                write_poses(target, poses)
            return [table]
        if table and self.force and table.is_file():
            with suppress(InputError, OSError):
                if "petrecon" in sidecar.read_json(sidecar.sidecar_path(table)):
                    table.unlink()
                    sidecar.sidecar_path(table).unlink()
        return []

    def _write(self, result: DynamicImage | Fit) -> None:
        if self._output and isinstance(result, Fit) and not self._is_into_folder:
            _save_as_two_maps(result, self._output, self.force)
        elif self._output:
            save(result, self._output, force=self.force)
        if self.bids and isinstance(result, DynamicImage):
            bids.write_bids(result, self.bids, self.subject or "", session=self.session, force=self.force)


def _save_as_two_maps(maps: Fit, output: Path, force: bool) -> None:
    """Ki under the name given, with the intercept beside it."""
    stem = stem_of(output)
    with staged(output.parent, force=force) as folder:
        for parameter, name in (("Ki", output.name), ("intercept", f"{stem}_intercept{output.name[len(stem) :]}")):
            save(maps.map(parameter), folder / name)
            sidecar.write_json(
                sidecar.sidecar_path(folder / name),
                {"Units": maps.unit(parameter), "petrecon": {"settings": maps.settings}},
            )
