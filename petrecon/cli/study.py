"""petrecon study"""

from pathlib import Path
from typing import Annotated

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, numbers, option, switch
from petrecon.errors import InputError


def command(
    context: typer.Context,
    root: Annotated[
        Path, argument("ROOT", "A BIDS dataset, with curves or with images and labels in its derivatives.")
    ],
    models: Annotated[list[str], option("--model", "As for fit; repeat it to compare several.", "Model", "MODEL")],
    output: Annotated[Path, option("-o --output", "A folder.", metavar="DIR")],
    regions: options.Regions = None,
    reference: options.Reference = None,
    merge: options.Merge = None,
    seg: Annotated[str | None, option("--seg", "Only the segmentation of this name.", metavar="LABEL")] = None,
    labels: Annotated[Path | None, option("--labels", "One label image for all, if they share a space.")] = None,
    names: options.Names = None,
    pvc: Annotated[str | None, option("--pvc", "gtm: correct the images' partial volume. Needs --psf.")] = None,
    psf: options.ImagePsf = None,
    motion: options.ImageMotion = "auto",
    no_register: options.NoRegister = False,
    maps: Annotated[bool, switch("--maps", "Also denoise each image, and fit every voxel.")] = False,
    blocked: Annotated[
        list[str] | None, option("--blocked", "A session with a drug, if its name does not say so.", "Model", "SESSION")
    ] = None,
    parent_fraction: options.ParentFraction = "linear",
    tail: options.Tail = "auto",
    delay: options.Delay = None,
    t_star: options.TStar = None,
    vb: options.Vb = None,
    k2prime: options.K2prime = None,
    fix: options.Fix = None,
    window: options.Window = None,
    weights: Annotated[
        str | None, option("--weights", "uniform, duration, decay, decay-squared or activity.", "Model")
    ] = None,
    injection_time: options.InjectionTime = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    force: Annotated[bool, switch("--force", "Also redo the fits that are done.")] = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Fit every scan of a BIDS dataset, to one table and one report. It goes on where it stopped, and past failures.

    Example: `petrecon study dataset --model 2tcm --model 1tcm -o results`
    """
    from petrecon.jobs import StudyJob

    done = StudyJob(
        root=root,
        models=options.names(",".join(models)),
        output=output,
        labels=labels and labels.absolute(),
        names=names and names.absolute(),
        segmentation=seg,
        pvc=pvc,
        motion=motion,
        register=not no_register,
        maps=maps,
        blocked=options.names(",".join(blocked or ())),
        psf_fwhm_mm=options.fwhm(psf),
        regions=options.names(",".join(regions or ())),
        reference=reference,
        merge=options.groups(merge),
        weights=weights,
        injection_time=injection_time,
        input_options={"parent_fraction": parent_fraction, "tail": tail},
        options={
            "t_star_min": t_star,
            "delay_s": options.delay_s(delay),
            "fixed": options.fixed_parameters(fix, vb, k2prime),
            "window_min": numbers(window, "--window", 2),
            "threads": threads,
        },
        scheduler=scheduler,
        workers=workers,
        force=force,
        command=options.given(context),
    ).run()
    table = done.result
    if set(table["region"]) == {"n/a"}:
        raise InputError(table["flags"][0].replace("failed", "no scan could be fitted", 1))
    flagged = sum(flags not in ("ok", "reference region") for flags in table["flags"])
    print(
        f"{len(set(table['scan']))} scans; {flagged} of {len(table['flags'])} rows are flagged; "
        f"{len(done.warnings)} warnings are in the report"
    )
    options.wrote(output / "parameters.tsv", output / "report.html")
