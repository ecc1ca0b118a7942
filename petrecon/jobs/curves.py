"""From an image or a scan, and labels, to a table of regional curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from petrecon import kinetics, reconstruction
from petrecon.corrections.labels_fit import covers_head
from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.errors import InputError, about, collected_warnings, withheld_warnings
from petrecon.files.names import PathLike
from petrecon.files.publishing import publishing
from petrecon.io import load_image, load_tacs
from petrecon.io.detect import format_of
from petrecon.io.formats.text import TABLE
from petrecon.io.importing.export import holds_counts
from petrecon.io.results import read_labels, table_files, write
from petrecon.jobs.aligning import labels_in_register, still_image
from petrecon.jobs.result import JobResult
from petrecon.jobs.scans import read_scan
from petrecon.kernels.compiling import using_threads
from petrecon.kinetics.regions.curves import CURVES_WARNING
from petrecon.kinetics.regions.merging import Groups, merged_labels


@dataclass(frozen=True, kw_only=True)
class CurvesJob:
    """All that `petrecon tacs` does. Without an `output` nothing is written.

    Attributes
    ----------
    data : a dynamic image; a scan or raw data, whose curves are estimated from the counts; or a table, to merge.
    labels, names : a label image, and the table of its names.
    merge : new regions, each from names or label numbers.
    align : the MR image that the labels were drawn on, to register to the PET.
    register : whether a whole head's segmentation is registered to an image unasked, if it is off.
    pvc : "gtm", for an image. Its resolution is `psf_fwhm_mm` among the `scan_options`.
    scan_options, motion, scatter, insist : for a scan, as in `ReconstructionJob`. An image takes `motion` too.
    series : which one, in a DICOM folder that holds several.
    """

    data: PathLike
    labels: PathLike | None = None
    output: PathLike | None = None
    names: PathLike | None = None
    merge: Groups = field(default_factory=dict)
    align: PathLike | None = None
    pvc: str | None = None
    scan_options: Mapping[str, Any] = field(default_factory=dict)
    motion: PathLike | None = None
    series: str | None = None
    threads: int | None = None
    force: bool = False
    scratch: PathLike | None = None
    scatter: bool = True
    insist: bool = False
    register: bool = True

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`."""
        results = [table_files(self.output, "_covariance.npz")] if self.output else []
        with publishing(*results, force=self.force, scratch=self.scratch) as out:
            with collected_warnings() as messages, about(self.data), using_threads(self.threads):
                curves = self._curves()
            curves = replace(curves, notes=(*curves.notes, *(f"{CURVES_WARNING}{each}" for each in messages)))
            for result in results:
                with out.writing(result) as path:
                    write(curves, path)
        return JobResult(curves, [each.path for each in results], messages)

    def _refuse(self, kind: str, *names: str, but: str = "") -> None:
        usual = (None, False, (), "auto")
        given = [name for name in names if getattr(self, name)]
        given += [
            name
            for name, value in self.scan_options.items()
            if name not in (but, "tof", "injection_time") and value not in usual
        ]
        if given:
            raise InputError(f"is {kind}, which has no use for the option {given[0]}; drop it")

    def _curves(self) -> Tacs:
        injection_time = self.scan_options.get("injection_time")
        if (found := format_of(self.data)) is TABLE:
            self._refuse("a table of curves", "labels", "align", "pvc", "motion")
            return kinetics.merged_curves(load_tacs(self.data, injection_time=injection_time), self.merge)
        if self.labels is None:
            raise InputError("needs the regions; give --labels")
        if found.read_image and not (Path(self.data).is_dir() and holds_counts(Path(self.data))):
            return self.of_image(*self.aligned())
        if self.pvc:
            raise InputError("is a scan, whose curves have no partial volume to correct; drop --pvc")
        labels, notes = self._labels(), list[str]()
        scan = read_scan(self.data, self.scan_options, self.threads, motion=self.motion or "auto")
        motion = "auto" if scan.acquisitions else self.motion or "auto"
        if self.align or (self.register and covers_head(labels)):
            with withheld_warnings():
                image = reconstruction.reconstruct(
                    scan, "osem", iterations=2, motion=motion, scatter=False, insist=True
                )
            labels, notes = labels_in_register(labels, self.labels, image, self.align, unasked=True)
        curves = reconstruction.scan_tacs(scan, labels, motion=motion, scatter=self.scatter, insist=self.insist)
        return replace(curves, notes=(*curves.notes, *notes))

    def _labels(self) -> Volume:
        assert self.labels
        with about(self.labels):
            return merged_labels(read_labels(self.labels, self.names), self.merge)

    def aligned(self) -> tuple[DynamicImage, Volume, list[str]]:
        """An image, still; its labels, in register; and notes of what was moved."""
        assert self.labels
        self._refuse("an image", but="psf_fwhm_mm")
        labels, injection_time = self._labels(), self.scan_options.get("injection_time")
        image, moved = still_image(load_image(self.data, self.series, injection_time=injection_time), self.motion)
        labels, registered = labels_in_register(labels, self.labels, image, self.align, unasked=self.register)
        return image, labels, moved + registered

    def of_image(self, image: DynamicImage, labels: Volume, notes: list[str]) -> Tacs:
        """The curves of what `aligned` gives."""
        curves = kinetics.tacs(image, labels, pvc=self.pvc, psf_fwhm_mm=self.scan_options.get("psf_fwhm_mm"))
        return replace(curves, notes=(*curves.notes, *notes))
