"""petrecon fit"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, numbers, option, switch
from petrecon.cli.tacs import Names, read_labels
from petrecon.errors import InputError, about, collected_warnings, unknown


def command(
    context: typer.Context,
    data: Annotated[Path, argument("TACS_OR_IMAGE", "A table of curves, or a dynamic image with its sidecar.")],
    model: Annotated[
        str,
        option(
            "--model",
            "1tcm, 2tcm, 2tcm-irreversible, patlak, logan, ma1, spectral, srtm, srtm2, mrtm, mrtm2, "
            "reference-logan, suv or suvr.",
            "Model",
        ),
    ],
    output: Annotated[Path | None, option("-o --output", "A folder.", metavar="DIR")] = None,
    inputs: Annotated[
        list[str] | None,
        option(
            "--input", "A blood file (repeat it to merge several), a column of the table, or 'image'.", "Input", "BLOOD"
        ),
    ] = None,
    reference: Annotated[
        str | None, option("--reference", "A region's name, or for an image a mask.", "Input", "REGION")
    ] = None,
    labels: Annotated[
        Path | None, option("--labels", "Labels in which --reference and --artery name regions.", "Input")
    ] = None,
    names: Names = None,
    artery: Annotated[
        str | None, option("--artery", "For --input image: a mask or region; found automatically by default.", "Input")
    ] = None,
    artery_diameter: Annotated[
        float | None, option("--artery-diameter", "Helps the automatic search.", "Input", "MM")
    ] = None,
    population: Annotated[
        str | None, option("--population", "Scale this curve, or 'fdg', to the --input samples.", "Input", "BLOOD")
    ] = None,
    units: options.Units = None,
    time_unit: Annotated[str | None, option("--time-unit", "s or min, for tables that state none.", "Input")] = None,
    frames: Annotated[
        str | None, option("--frames", "For a table without frame times: a SIF, .fdef or sidecar.", "Input")
    ] = None,
    nuclide: Annotated[str | None, option("--nuclide", "For decay correction and weights.", "Input")] = None,
    parent_fraction: Annotated[
        str, option("--parent-fraction", "linear (default), hill or exponential.", "Input")
    ] = "linear",
    dispersion: Annotated[
        float, option("--dispersion", "Time constant of the autosampler's tubing.", "Input", "S")
    ] = 0.0,
    tail: Annotated[str, option("--tail", "After the last sample: hold (default) or exponential.", "Input")] = "hold",
    delay: Annotated[str | None, option("--delay", "Move the blood later by this, or 'fit'.", "Input", "S")] = None,
    t_star: options.TStar = None,
    vb: Annotated[float | None, option("--vb", "Fix the blood volume fraction.", "Model")] = None,
    k2prime: Annotated[float | None, option("--k2prime", "Fix the reference region's k2, per minute.", "Model")] = None,
    fix: Annotated[list[str] | None, option("--fix", "Fix any parameter.", "Model", "NAME=VALUE")] = None,
    bound: Annotated[list[str] | None, option("--bound", "Bound a parameter.", "Model", "NAME=LOW,HIGH")] = None,
    weights: Annotated[
        str | None, option("--weights", "uniform, duration, decay, decay-squared, activity, counts or a SIF.", "Model")
    ] = None,
    sampling: Annotated[
        str, option("--sampling", "average (default) over each frame, or at its mid time.", "Model")
    ] = "average",
    integration: Annotated[str, option("--integration", "trapezoid (default) or frames.", "Model")] = "trapezoid",
    trapping: Annotated[bool, switch("--trapping", "Let spectral analysis give Ki.", "Model")] = False,
    window: Annotated[str | None, option("--window", "For SUV and SUVR, in minutes.", "Model", "START,END")] = None,
    dose: options.Dose = None,
    weight: options.Weight = None,
    glucose: Annotated[float | None, option("--glucose", "Plasma glucose; adds CMRglu.", "Model", "MMOL/L")] = None,
    lumped_constant: Annotated[float, option("--lumped-constant", "For CMRglu; 0.65 by default.", "Model")] = 0.65,
    regions: Annotated[str | None, option("--regions", "Fit only these columns.", "Model", "A,B,...")] = None,
    mask: Annotated[Path | None, option("--mask", "Fit only these voxels.", "Model", "IMAGE")] = None,
    bids: options.Bids = None,
    subject: options.Subject = None,
    session: options.Session = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Fit a kinetic model to regional curves, or to every voxel of an image.

    Example: `petrecon fit tacs.tsv --model 2tcm --input blood.tsv --units kBq/mL -o fit`
    """
    from petrecon._files import check_writable, staged
    from petrecon.io import load_volume, write_derivatives
    from petrecon.io.fits import write_fit
    from petrecon.kinetics import fit
    from petrecon.report import write_report
    from petrecon.report.fit_figures import save_fit_figures

    if not (output or bids) or bool(bids) != bool(subject):
        raise InputError("say where the results go: -o DIR, or --bids ROOT with --subject ID")
    check_writable(*([output / "parameters.json"] if output else []), force=force)
    fixed = {name: numbers(value, "--fix", 1)[0] for name, value in options.assignments(fix, "--fix").items()}
    fixed |= {name: value for name, value in (("vB", vb), ("k2prime", k2prime)) if value is not None}
    with collected_warnings() as messages, about(data):
        curves, trues = _read_data(context.params)
        source, curves = _input(curves, context.params) if inputs else (None, curves)
        is_image = curves.values.ndim == 4
        if regions and is_image:
            raise InputError("--regions picks columns of a table; use --mask for an image")
        if regions:
            curves = curves.select(list(dict.fromkeys([*options.names(regions), *filter(None, [reference])])))
        result = fit(
            curves,
            model,
            input=source,
            reference=_mask(reference, labels, names) if reference and is_image else reference,
            t_star_min=t_star,
            delay_s=delay if delay in (None, "fit") else numbers(delay, "--delay", 1)[0],
            fixed=fixed,
            bounds={
                name: numbers(value, "--bound", 2) for name, value in options.assignments(bound, "--bound").items()
            },
            weights="counts" if weights and trues is not None else weights,
            trues=trues,
            sampling=sampling,
            integration=integration,
            trapping=trapping,
            window_min=numbers(window, "--window", 2),
            dose_mbq=dose,
            weight_kg=weight,
            glucose_mmol_per_l=glucose,
            lumped_constant=lumped_constant,
            mask=load_volume(mask) if mask else None,
            threads=threads,
        )
    result.settings.update(command=options.given(context), warnings=messages)
    if output:
        with staged(output, force=force) as folder:
            write_fit(folder, result)
            save_fit_figures(result, folder)
            if is_image:
                write_report({data.name: curves, model: result}, folder / "report.html")
    written = [output, bids and write_derivatives(result, bids, subject or "", session=session, force=force)]
    chosen = [f"{name} {result.settings[name]:.4g}" for name in ("delay_s", "t_star_min") if name in result.settings]
    used = result.settings["frames_used"]
    print(
        *(f"note: {note}" for note in result.settings["notes"]),
        ", ".join([*chosen, f"{len(used)} frames used ({used[0]} to {used[-1]})"]),
        result,
        sep="\n",
    )
    options.wrote(*filter(None, written))


def _read_data(given: dict[str, Any]) -> tuple[Any, Any]:
    """The curves or image, and each frame's true counts if the weights are a SIF."""
    from petrecon.data import nuclide
    from petrecon.io import load_frames, load_tacs
    from petrecon.io.detect import Kind, kind_of, wrong_kind
    from petrecon.io.images import load_image
    from petrecon.io.tables.frames import read_sif

    path, schedule, trues, isotope = Path(given["data"]), given["frames"] and load_frames(given["frames"]), None, None
    kind = kind_of(path)
    if kind not in (Kind.TABLE, Kind.NIFTI, Kind.INTERFILE_IMAGE):
        raise wrong_kind(kind, "a table of curves or a dynamic image; a scan must be reconstructed first")
    data: Any = (
        load_tacs(path, unit=given["units"], time_unit=given["time_unit"], frames=schedule)
        if kind is Kind.TABLE
        else load_image(path)
    )
    if given["weights"] and Path(given["weights"]).suffix:
        with about(given["weights"]):
            _, trues, isotope = read_sif(given["weights"])
    isotope = nuclide(given["nuclide"]) if given["nuclide"] else data.nuclide or isotope
    return replace(data, frames=schedule or data.frames, unit=data.unit or given["units"], nuclide=isotope), trues


def _mask(name: str, labels: Path | None, names: Path | None) -> Any:
    """A mask file, or one region of the labels, by name or number."""
    from petrecon.io import load_volume

    if labels is None:
        if not Path(name).exists():
            raise InputError(f"{name!r} is no file; give a mask image, or --labels in which it names a region")
        return load_volume(name)
    volume = read_labels(Path(labels), names)
    found = [label for label, text in volume.names.items() if text.lower() == name.lower()] or [
        int(name) if name.isdecimal() else 0
    ]
    if not found[0]:
        raise unknown("region", name, volume.names.values())
    return replace(volume, values=(volume.values == found[0]).astype("int32"))


def _input(data: Any, given: dict[str, Any]) -> tuple[Any, Any]:
    """The input function, and the data without the column that was the input, if one was."""
    from petrecon.io import load_blood
    from petrecon.kinetics import blood_from_frames, image_derived_input, input_function, population_input

    def read(paths: list[str]) -> Any:
        return load_blood(paths, unit=given["units"], time_unit=given["time_unit"])

    inputs, columns = list(given["inputs"]), getattr(data, "names", ())
    is_own = len(inputs) == 1 and Path(inputs[0]).exists() and Path(inputs[0]).samefile(given["data"])
    column = next((name for name in columns if name.lower() == ("input" if is_own else inputs[0].lower())), None)
    if "image" in inputs and not columns:
        inputs.remove("image")
        artery = given["artery"] and _mask(given["artery"], given["labels"], given["names"])
        blood = image_derived_input(
            data, artery, diameter_mm=given["artery_diameter"], samples=read(inputs) if inputs else None
        )
        blood = replace(blood, decay_corrected=data.decay_corrected)
    elif column:
        blood = blood_from_frames(
            data.frames, data[column], data.unit, keep_area=given["model"].lower() in ("patlak", "logan", "ma1")
        )
        blood, data = (
            replace(blood, decay_corrected=data.decay_corrected),
            data.select([name for name in columns if name != column]),
        )
    else:
        blood = read(inputs)
    if given["population"]:
        blood = population_input(blood, None if given["population"].lower() == "fdg" else read([given["population"]]))
    return input_function(
        blood,
        parent_fraction=given["parent_fraction"],
        dispersion_s=given["dispersion"],
        tail=given["tail"],
        nuclide=data.nuclide,
    ), data
