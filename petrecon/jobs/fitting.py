"""From files of curves or images, and of blood, to a fit's folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import kinetics, report
from petrecon.data import Blood, DynamicImage, Tacs, Volume
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.data.timeline import InjectionTime
from petrecon.errors import InputError, about, collected_warnings
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.publishing import publishing
from petrecon.geometry.blur import Fwhm
from petrecon.io import bids, load_blood, load_frames, load_volume, outputs
from petrecon.io.detect import format_of
from petrecon.io.exporting import dicom_source
from petrecon.io.fits import write_fit
from petrecon.io.formats.text import TABLE
from petrecon.io.images import load_image
from petrecon.io.results import read_labels
from petrecon.io.tables.curves import read_tacs
from petrecon.io.tables.frames import read_sif
from petrecon.jobs.aligning import labels_in_register, still_image
from petrecon.jobs.bootstrap import read_draws
from petrecon.jobs.provenance import provenance
from petrecon.jobs.result import JobResult
from petrecon.kinetics.regions.merging import Groups, label_numbers, merged_labels, rows_of
from petrecon.report.fit_figures import save_fit_figures


@dataclass(frozen=True, kw_only=True)
class FitJob:
    """All that `petrecon fit` does: read the curves or image and the input, fit, and write tables, maps and figures.

    Attributes
    ----------
    data, model : a table of curves or a dynamic image; and one of `kinetics.MODELS`.
    output, bids, subject, session : a folder, a PET-BIDS dataset, or both.
    inputs : blood files, a column of the table, a region of the labels, or "image".
    reference, artery : a region's name, or for an image a mask's file. `labels` and `names` give regions in an image.
    population : a blood file, or "fdg", to scale to the samples of `inputs`.
    units, time_unit, frames, nuclide : for files that do not state them.
    weights : a scheme's name, or a SIF file.
    regions, mask : the only columns, or voxels, to fit.
    input_options, options : further keywords of `input_function`, and of `fit`.
    command : the command line's flags, recorded so that `--config` can repeat the run.
    series : which one, in a DICOM folder that holds several.
    merge, align, motion, register : as in `CurvesJob`. A `reference` may also list names or label numbers, with commas.
    pvc, psf_fwhm_mm : "rbv" corrects an image for partial volume first, by its `labels` and its resolution.
    injection_time : in place of the files', as for `import_scan`.
    right_ventricle : for the cardiac models, given as `reference` is.
    """

    data: PathLike
    model: str
    output: PathLike | None = None
    inputs: Sequence[PathLike] = ()
    reference: str | None = None
    labels: PathLike | None = None
    names: PathLike | None = None
    artery: str | None = None
    artery_diameter_mm: float | None = None
    population: PathLike | None = None
    units: str | None = None
    time_unit: str | None = None
    frames: PathLike | None = None
    nuclide: str | None = None
    weights: str | None = None
    regions: Sequence[str] = ()
    mask: PathLike | None = None
    input_options: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    bids: PathLike | None = None
    subject: str | None = None
    session: str | None = None
    force: bool = False
    command: Mapping[str, Any] | None = None
    series: str | None = None
    merge: Groups = field(default_factory=dict)
    align: PathLike | None = None
    pvc: str | None = None
    psf_fwhm_mm: Fwhm | None = None
    right_ventricle: str | None = None
    injection_time: InjectionTime = None
    motion: str = "auto"
    register: bool = True

    def __post_init__(self) -> None:
        if not (self.output or self.bids) or bool(self.bids) != bool(self.subject):
            raise InputError("say where the results go: -o DIR, or --bids ROOT with --subject ID")

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`."""
        with about(self.data):
            has_maps = format_of(self.data) is not TABLE
        local = [outputs.fit_folder(self.output, has_maps=has_maps)] if self.output else []
        shared = (
            [bids.derivative(self.bids, self.subject or "", self.session, self.model, self.data)] if self.bids else []
        )
        with publishing(*local, *shared, force=self.force) as out:
            note_input(self.data)
            data, result = self.fitted()
            result.settings.update(provenance(self.command, out.inputs) | self._dicom_source(data))
            for files in local:
                with out.writing(files) as folder:
                    write_fit(folder, result)
                    save_fit_figures(result, folder)
                    if has_maps:
                        report.write_report({self.model: result, "image": data}, folder / "report.html")
            for files in shared:
                with out.writing(files) as path:
                    bids.write_derivative_files(path.parent, files.stem or "", result)
                    bids.describe_dataset(Path(self.bids or "", "derivatives", "petrecon"), "derivative")
        return JobResult(result, [each.folder for each in (*local, *shared)], result.settings["warnings"])

    def _dicom_source(self, data: Tacs | DynamicImage) -> dict[str, Any]:
        """Maps can join the study that their image is of, or came from."""
        if not isinstance(data, DynamicImage):
            return {}
        if found := dicom_source([self.data], self.series):
            return {"dicom_source": found}
        record = data.metadata.get("petrecon", {})
        return {name: record[name] for name in ("dicom_source", "is_altered") if name in record}

    def fitted(self, table: Tacs | DynamicImage | None = None) -> tuple[Tacs | DynamicImage, kinetics.Fit]:
        """What is fitted, and the fit, without writing anything.

        A `table`, or an image, stands in for the file of the data.
        """
        with collected_warnings() as messages, about(self.data):
            data, trues = self._read_data() if table is None else (table, None)
            data, moved = (data, []) if isinstance(data, Tacs) else still_image(data, self.motion)
            labels, notes = self._labels(data)
            source, data = self._input(data, labels) if self.inputs else (None, data)
            if isinstance(data, Tacs):
                data, options = self._of_table(data)
            else:
                data, options = self._of_image(data, labels)
            weights = "counts" if trues is not None else self.weights
            mask = load_volume(self.mask) if self.mask else None
            result = kinetics.fit(
                data, self.model, input=source, weights=weights, trues=trues, mask=mask, **options, **self.options
            )
        result.settings["notes"] += moved + notes
        result.settings["warnings"] = messages
        return data, result

    def _labels(self, data: Tacs | DynamicImage) -> tuple[Volume | None, list[str]]:
        """An image's, merged and aligned; and a note of the alignment."""
        if (self.pvc or "rbv").lower() != "rbv" or (self.pvc is None) != (self.psf_fwhm_mm is None):
            raise InputError("maps are corrected by --pvc rbv with --psf MM, and curves by petrecon tacs; give both")
        if isinstance(data, Tacs) or self.labels is None:
            if self.align or self.pvc or (self.merge and not isinstance(data, Tacs)):
                raise InputError("--align, --pvc and an image's --merge need an image and its --labels; give those")
            return None, []
        with about(self.labels):
            labels = merged_labels(read_labels(self.labels, self.names), self.merge)
        return labels_in_register(labels, self.labels, data, self.align, unasked=self.register)

    def _of_table(self, curves: Tacs) -> tuple[Tacs, dict[str, Any]]:
        """The curves to fit, and the keywords of `fit` that come from the table."""
        curves, reference = kinetics.merged_curves(curves, self.merge) if self.merge else curves, self.reference
        if reference and reference.lower() not in map(str.lower, curves.names) and re.search(r",|^\d+$", reference):
            parts = [part.strip() for part in reference.split(",")]
            own = [curves.names[row] for row in rows_of(curves, parts)]
            reference = "+".join(own)
            curves = kinetics.merged_curves(curves, {reference: own}, keeps_parts=True) if own[1:] else curves
        right = curves[self.right_ventricle] if self.right_ventricle else None
        left_out = curves.index(self.right_ventricle) if self.right_ventricle else None
        rows = [*map(curves.index, self.regions)] or [i for i in range(len(curves.names)) if i != left_out]
        rows = list(dict.fromkeys(rows + ([curves.index(reference)] if reference else [])))
        return curves.select([curves.names[i] for i in rows]), {"reference": reference, "right_ventricle": right}

    def _of_image(self, image: DynamicImage, labels: Volume | None) -> tuple[DynamicImage, dict[str, Any]]:
        """The image to fit, and the keywords of `fit` that go with it."""
        if self.regions:
            raise InputError("--regions picks columns of a table; use --mask for an image")

        def corrected(each: DynamicImage) -> DynamicImage:
            return (
                kinetics.partial_volume_corrected(each, labels, self.psf_fwhm_mm)
                if labels and self.psf_fwhm_mm is not None
                else each
            )

        named = {"reference": self.reference, "right_ventricle": self.right_ventricle}
        options: dict[str, Any] = {key: _region(name, labels) for key, name in named.items() if name}
        draws = read_draws(self.data, image)
        return corrected(image), options | ({"bootstrap": map(corrected, draws)} if draws else {})

    def _read_data(self) -> tuple[Tacs | DynamicImage, np.ndarray | None]:
        """The curves or image, and each frame's true counts if the weights are a SIF."""
        schedule, trues, isotope = load_frames(self.frames) if self.frames else None, None, None
        found = format_of(self.data)
        if found is not TABLE and not found.read_image:
            raise found.refusal("a table of curves or a dynamic image; a scan must be reconstructed first")
        data: Any = (
            read_tacs(
                self.data,
                self.units,
                self.time_unit,
                schedule,
                self.injection_time,
                [each for each in self.inputs if Path(each).is_file()],
            )
            if found is TABLE
            else load_image(self.data, self.series, injection_time=self.injection_time)
        )
        if self.weights and Path(self.weights).suffix:
            with about(self.weights):
                _, trues, isotope = read_sif(self.weights)
        isotope = find_nuclide(self.nuclide) if self.nuclide else data.nuclide or isotope
        return replace(
            data,
            frames=data.frames
            if found is TABLE or not schedule
            else schedule.shifted(-data.metadata.get("InjectionStart", 0.0)),
            unit=data.unit or self.units,
            nuclide=isotope,
        ), trues

    def _blood(self, paths: Sequence[PathLike]) -> Blood:
        return load_blood(paths, unit=self.units, time_unit=self.time_unit, injection_time=self.injection_time)

    def _input(self, data: Any, labels: Volume | None) -> tuple[kinetics.InputFunction, Any]:
        """The input function, and the data without the column that was the input, if one was."""
        inputs, columns = list(map(str, self.inputs)), getattr(data, "names", ())
        is_own = len(inputs) == 1 and Path(inputs[0]).exists() and Path(inputs[0]).samefile(self.data)
        column = next((name for name in columns if name.lower() == ("input" if is_own else inputs[0].lower())), None)
        if "image" in inputs and not columns:
            inputs.remove("image")
            blood = kinetics.image_derived_input(
                data,
                _region(self.artery, labels) if self.artery else None,
                diameter_mm=self.artery_diameter_mm,
                samples=self._blood(inputs) if inputs else None,
            )
            blood = replace(blood, decay_corrected=data.decay_corrected)
        elif column or (labels and len(inputs) == 1 and not Path(inputs[0]).suffix and not Path(inputs[0]).exists()):
            curve = data[column] if column else kinetics.tacs(data, _region(inputs[0], labels)).values[0]
            keep_area = self.model.lower() in ("patlak", "logan", "ma1") or self.model.lower().startswith("cardiac")
            blood = kinetics.blood_from_frames(data.frames, curve, data.unit, keep_area=keep_area)
            blood = replace(blood, decay_corrected=data.decay_corrected)
            data = data.select([name for name in columns if name != column]) if column else data
        else:
            blood = self._blood(inputs)
        if self.population:
            shape = None if str(self.population).lower() == "fdg" else self._blood([self.population])
            blood = kinetics.population_input(blood, shape)
        return kinetics.input_function(blood, nuclide=data.nuclide, **self.input_options), data


def _region(name: str, labels: Volume | None) -> Volume:
    """A mask file; or a region of the labels, or several with commas between them, by name or number."""
    if labels is None:
        if not Path(name).exists():
            raise InputError(f"{name!r} is no file; give a mask image, or --labels in which it names a region")
        return load_volume(name)
    parts = [name] if name.lower() in map(str.lower, labels.names.values()) else list(map(str.strip, name.split(",")))
    merged_labels(labels, {name: parts})  # refuses a label that is not there
    return replace(labels, values=np.isin(labels.values, label_numbers(labels, parts)).astype("int32"), names={})
