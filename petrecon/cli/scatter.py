"""petrecon scatter"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.sinogram_output import Like, Output, sinogram_writer, template
from petrecon.errors import about


def command(
    activity: Annotated[Path, argument("ACTIVITY", "A NIfTI or Interfile image.")],
    mu_map: Annotated[Path, option("--mu-map", "Attenuation coefficients at 511 keV.", metavar="IMAGE")],
    like: Like,
    output: Output,
    mu_unit: options.MuUnit = None,
    scanner: options.Scanner = None,
    position: options.Position = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Simulate single scatter, on the scale of a projection and without detector efficiencies.

    Example: `petrecon scatter activity.hv --mu-map mu.hv --like prompts.hs -o scatter.hs`
    """
    from dataclasses import replace

    from petrecon.corrections import single_scatter
    from petrecon.corrections.attenuation import along_activity, with_unit
    from petrecon.geometry.grid import scanner_to_ras
    from petrecon.io.images import load_image, load_volume
    from petrecon.kernels.compiling import using_threads

    with sinogram_writer(output, force) as write:
        stated, image = template(like, scanner), load_image(activity)
        layout, to_ras = (
            stated.layout.without_tof(),
            scanner_to_ras((position or "").upper() or stated.patient_position),
        )
        with about(mu_map):
            attenuation, notes = with_unit(load_volume(mu_map), mu_unit)
            attenuation = along_activity(attenuation, image.volume(0).scanner_grid(to_ras), layout, to_ras)
        for note in notes:
            print(f"note: {note}")
        with using_threads(threads), about(activity):
            sinograms = single_scatter(image, attenuation, layout, to_ras)
            write(sinograms, replace(stated, layout=layout, frames=image.frames))
