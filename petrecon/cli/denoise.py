"""petrecon denoise"""

from pathlib import Path
from typing import Annotated

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, option


def command(
    context: typer.Context,
    image: Annotated[Path, argument("IMAGE", "An image from any scanner: NIfTI, DICOM, ECAT or Interfile.")],
    output: Annotated[Path, option("-o --output", "A .nii.gz, .nii or .hv image.")],
    psf: options.ImagePsf = None,
    anatomy: Annotated[
        Path | None, option("--anatomy", "A registered MR or CT image, whose edges guide the prior.", metavar="IMAGE")
    ] = None,
    strength: Annotated[float, option("--strength", "Below 1 is sharper, above 1 smoother.")] = 1.0,
    motion: options.ImageMotion = "auto",
    series: options.Series = None,
    injection_time: options.InjectionTime = None,
    device: options.Device = "cpu",
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Take the noise out of a finished dynamic image, with the prior of `reconstruct`. It needs no tuning.

    Example: `petrecon denoise image.nii.gz -o denoised.nii.gz`
    """
    from petrecon.jobs import DenoisingJob

    done = DenoisingJob(
        data=image,
        output=output,
        anatomy=anatomy,
        series=series,
        injection_time=injection_time,
        options={
            "psf_fwhm_mm": options.fwhm(psf),
            "strength": strength,
            "motion": motion,
            "threads": threads,
            "device": device,
        },
        force=force,
        command=options.given(context),
    ).run()
    print(done.result, *(f"note: {note}" for note in done.result.metadata["petrecon"]["denoising"]["notes"]), sep="\n")
    options.wrote(*done.files)
