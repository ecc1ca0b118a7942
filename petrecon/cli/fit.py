"""petrecon fit"""

from pathlib import Path
from typing import Annotated

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, numbers, option, switch


def command(
    context: typer.Context,
    data: Annotated[
        Path, argument("TACS_OR_IMAGE", "A table of curves, an image with its sidecar, or a DICOM folder.")
    ],
    model: Annotated[
        str,
        option(
            "--model",
            "1tcm, 2tcm, 2tcm-irreversible, patlak, logan, ma1, spectral, srtm, srtm2, mrtm, mrtm2, "
            "reference-logan, lp-ntpet, cardiac-water, cardiac-rubidium, suv or suvr.",
            "Model",
        ),
    ],
    output: Annotated[Path | None, option("-o --output", "A folder.", metavar="DIR")] = None,
    inputs: Annotated[
        list[str] | None,
        option(
            "--input", "A blood file (repeat it to merge several), a column or label, or 'image'.", "Input", "BLOOD"
        ),
    ] = None,
    reference: options.Reference = None,
    labels: Annotated[
        Path | None, option("--labels", "Labels in which --reference and --artery name regions.", "Input")
    ] = None,
    names: options.Names = None,
    merge: options.Merge = None,
    align: options.Align = None,
    no_register: options.NoRegister = False,
    motion: options.ImageMotion = "auto",
    pvc: Annotated[str | None, option("--pvc", "rbv: correct an image's partial volume, by --labels.")] = None,
    psf: options.ImagePsf = None,
    right_ventricle: Annotated[
        str | None, option("--right-ventricle", "For the cardiac models; --input is the left.", "Input", "REGION")
    ] = None,
    errors: Annotated[bool, switch("--errors", "Give error maps for the slow models too.", "Model")] = False,
    series: options.Series = None,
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
    parent_fraction: options.ParentFraction = "linear",
    dispersion: Annotated[
        float, option("--dispersion", "Time constant of the autosampler's tubing.", "Input", "S")
    ] = 0.0,
    tail: options.Tail = "auto",
    delay: options.Delay = None,
    t_star: options.TStar = None,
    vb: options.Vb = None,
    k2prime: options.K2prime = None,
    fix: options.Fix = None,
    bound: Annotated[list[str] | None, option("--bound", "Bound a parameter.", "Model", "NAME=LOW,HIGH")] = None,
    weights: Annotated[
        str | None, option("--weights", "uniform, duration, decay, decay-squared, activity, counts or a SIF.", "Model")
    ] = None,
    sampling: Annotated[
        str, option("--sampling", "average (default) over each frame, or at its mid time.", "Model")
    ] = "average",
    integration: Annotated[str, option("--integration", "trapezoid (default) or frames.", "Model")] = "trapezoid",
    trapping: Annotated[bool, switch("--trapping", "Let spectral analysis give Ki.", "Model")] = False,
    window: options.Window = None,
    injection_time: options.InjectionTime = None,
    dose: options.Dose = None,
    weight: options.Weight = None,
    glucose: Annotated[float | None, option("--glucose", "Plasma glucose; adds CMRglu.", "Model", "MMOL/L")] = None,
    lumped_constant: Annotated[float, option("--lumped-constant", "For CMRglu; 0.65 by default.", "Model")] = 0.65,
    regions: options.Regions = None,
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
    from petrecon.jobs import FitJob

    bounds = {name: numbers(value, "--bound", 2) for name, value in options.assignments(bound, "--bound").items()}
    done = FitJob(
        data=data,
        model=model,
        output=output,
        inputs=inputs or (),
        reference=reference,
        labels=labels,
        names=names,
        series=series,
        merge=options.groups(merge),
        align=align,
        register=not no_register,
        motion=motion,
        pvc=pvc,
        psf_fwhm_mm=options.fwhm(psf),
        right_ventricle=right_ventricle,
        artery=artery,
        artery_diameter_mm=artery_diameter,
        population=population,
        units=units,
        time_unit=time_unit,
        frames=frames,
        nuclide=nuclide,
        injection_time=injection_time,
        weights=weights,
        regions=options.names(",".join(regions or ())),
        mask=mask,
        input_options={"parent_fraction": parent_fraction, "dispersion_s": dispersion, "tail": tail},
        options={
            "t_star_min": t_star,
            "delay_s": options.delay_s(delay),
            "fixed": options.fixed_parameters(fix, vb, k2prime),
            "bounds": bounds,
            "sampling": sampling,
            "integration": integration,
            "trapping": trapping,
            "window_min": numbers(window, "--window", 2),
            "dose_mbq": dose,
            "weight_kg": weight,
            "glucose_mmol_per_l": glucose,
            "lumped_constant": lumped_constant,
            "threads": threads,
            "errors": errors or None,
        },
        **options.in_dataset(context),
        force=force,
        command=options.given(context),
    ).run()
    result = done.result
    chosen = [f"{name} {result.settings[name]:.4g}" for name in ("delay_s", "t_star_min") if name in result.settings]
    used = result.settings["frames_used"]
    print(
        *(f"note: {note}" for note in result.settings["notes"]),
        ", ".join([*chosen, f"{len(used)} frames used ({used[0]} to {used[-1]})"]),
        result,
        sep="\n",
    )
    options.wrote(*done.files)
