"""petrecon project"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument
from petrecon.cli.sinogram_output import Like, Output, sinogram_writer, template
from petrecon.errors import about


def command(
    image: Annotated[Path, argument("IMAGE", "A NIfTI or Interfile image.")],
    like: Like,
    output: Output,
    rays: options.Rays = None,
    psf: options.Psf = None,
    scanner: options.Scanner = None,
    position: options.Position = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Project an image: one line integral per bin, in activity x mm.

    Example: `petrecon project activity.hv --like template.hs --rays 1 -o projection.hs`
    """
    from dataclasses import replace

    from petrecon.io.images import load_image
    from petrecon.projection import project

    with sinogram_writer(output, force) as write:
        stated, activity = template(like, scanner), load_image(image)
        placed = (position or "").upper() or stated.patient_position
        with about(image):
            sinograms = project(
                activity,
                stated.layout,
                rays=rays,
                psf_fwhm_mm=options.fwhm(psf) or 0.0,
                patient_position=placed,
                threads=threads,
            )
        write(sinograms, replace(stated, frames=activity.frames, patient_position=placed))
