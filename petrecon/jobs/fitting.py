"""From files of curves or images, and of blood, to a fit's folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon import kinetics, report
from petrecon._files import check_writable, staged
from petrecon._text import PathLike
from petrecon.data import Blood, DynamicImage, Tacs, Volume
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.errors import InputError, about, collected_warnings, unknown
from petrecon.io import load_blood, load_frames, load_volume, write_derivatives
from petrecon.io.detect import format_of
from petrecon.io.files import read_labels
from petrecon.io.fits import write_fit
from petrecon.io.formats.text import TABLE
from petrecon.io.images import load_image
from petrecon.io.tables.curves import read_tacs
from petrecon.io.tables.frames import read_sif
from petrecon.jobs.result import JobResult
from petrecon.report.fit_figures import save_fit_figures


@dataclass(frozen=True, kw_only=True)
class FitJob:
    """All that `petrecon fit` does: read the curves or image and the input, fit, and write tables, maps and figures.

    Attributes
    ----------
    data, model : a table of curves or a dynamic image; and one of `kinetics.MODELS`.
    output, bids, subject, session : a folder, a PET-BIDS dataset, or both.
    inputs : blood files, a column of the table, or "image".
    reference, artery : a region's name, or for an image a mask's file. `labels` and `names` give regions in an image.
    population : a blood file, or "fdg", to scale to the samples of `inputs`.
    units, time_unit, frames, nuclide : for files that do not state them.
    weights : a scheme's name, or a SIF file.
    regions, mask : the only columns, or voxels, to fit.
    input_options, options : further keywords of `input_function`, and of `fit`.
    command : the command line's flags, recorded so that `--config` can repeat the run.
    series : which one, in a DICOM folder that holds several.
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

    def __post_init__(self) -> None:
        if not (self.output or self.bids) or bool(self.bids) != bool(self.subject):
            raise InputError("say where the results go: -o DIR, or --bids ROOT with --subject ID")

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`."""
        check_writable(*([Path(self.output, "parameters.json")] if self.output else []), force=self.force)
        with collected_warnings() as messages, about(self.data):
            curves, trues = self._read_data()
            source, curves = self._input(curves) if self.inputs else (None, curves)
            if self.regions:
                if isinstance(curves, DynamicImage):
                    raise InputError("--regions picks columns of a table; use --mask for an image")
                curves = curves.select(list(dict.fromkeys([*self.regions, *filter(None, [self.reference])])))
            is_image = isinstance(curves, DynamicImage)
            result = kinetics.fit(
                curves,
                self.model,
                input=source,
                reference=self._region(self.reference) if self.reference and is_image else self.reference,
                weights="counts" if trues is not None else self.weights,
                trues=trues,
                mask=load_volume(self.mask) if self.mask else None,
                **self.options,
            )
        result.settings.update(({"command": dict(self.command)} if self.command else {}) | {"warnings": messages})
        files = []
        if self.output:
            with staged(self.output, force=self.force) as folder:
                write_fit(folder, result)
                save_fit_figures(result, folder)
                if is_image:
                    report.write_report({Path(self.data).name: curves, self.model: result}, folder / "report.html")
            files.append(Path(self.output))
        if self.bids:
            subject = self.subject or ""
            files.append(write_derivatives(result, self.bids, subject, session=self.session, force=self.force))
        return JobResult(result, files, messages)

    def _read_data(self) -> tuple[Tacs | DynamicImage, np.ndarray | None]:
        """The curves or image, and each frame's true counts if the weights are a SIF."""
        schedule, trues, isotope = load_frames(self.frames) if self.frames else None, None, None
        found = format_of(self.data)
        if found is not TABLE and not found.read_image:
            raise found.refusal("a table of curves or a dynamic image; a scan must be reconstructed first")
        data: Any = (
            read_tacs(
                self.data, self.units, self.time_unit, schedule, [each for each in self.inputs if Path(each).is_file()]
            )
            if found is TABLE
            else load_image(self.data, self.series)
        )
        if self.weights and Path(self.weights).suffix:
            with about(self.weights):
                _, trues, isotope = read_sif(self.weights)
        isotope = find_nuclide(self.nuclide) if self.nuclide else data.nuclide or isotope
        return replace(data, frames=schedule or data.frames, unit=data.unit or self.units, nuclide=isotope), trues

    def _region(self, name: str) -> Volume:
        """A mask file, or one region of the labels, by name or number."""
        if self.labels is None:
            if not Path(name).exists():
                raise InputError(f"{name!r} is no file; give a mask image, or --labels in which it names a region")
            return load_volume(name)
        volume = read_labels(self.labels, self.names)
        named = [label for label, text in volume.names.items() if text.lower() == name.lower()]
        if not named and not (name.isdecimal() and int(name)):
            raise unknown("region", name, volume.names.values())
        return replace(volume, values=np.isin(volume.values, named or int(name)).astype("int32"))

    def _blood(self, paths: Sequence[PathLike]) -> Blood:
        return load_blood(paths, unit=self.units, time_unit=self.time_unit)

    def _input(self, data: Any) -> tuple[kinetics.InputFunction, Any]:
        """The input function, and the data without the column that was the input, if one was."""
        inputs, columns = list(map(str, self.inputs)), getattr(data, "names", ())
        is_own = len(inputs) == 1 and Path(inputs[0]).exists() and Path(inputs[0]).samefile(self.data)
        column = next((name for name in columns if name.lower() == ("input" if is_own else inputs[0].lower())), None)
        if "image" in inputs and not columns:
            inputs.remove("image")
            blood = kinetics.image_derived_input(
                data,
                self._region(self.artery) if self.artery else None,
                diameter_mm=self.artery_diameter_mm,
                samples=self._blood(inputs) if inputs else None,
            )
            blood = replace(blood, decay_corrected=data.decay_corrected)
        elif column:
            keep_area = self.model.lower() in ("patlak", "logan", "ma1")
            blood = kinetics.blood_from_frames(data.frames, data[column], data.unit, keep_area=keep_area)
            blood = replace(blood, decay_corrected=data.decay_corrected)
            data = data.select([name for name in columns if name != column])
        else:
            blood = self._blood(inputs)
        if self.population:
            shape = None if str(self.population).lower() == "fdg" else self._blood([self.population])
            blood = kinetics.population_input(blood, shape)
        return kinetics.input_function(blood, nuclide=data.nuclide, **self.input_options), data
