"""petrecon calibrate"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import about


def command(
    image: Annotated[
        Path, argument("IMAGE", "A uniform cylinder, reconstructed with every correction but calibration.")
    ],
    activity: Annotated[float, option("--activity", "Its concentration at the injection time, in Bq/mL.")],
    injection_time: options.InjectionTime = None,
) -> None:
    """Print the factor to give as --calibration, from a cylinder of known activity.

    Example: `petrecon calibrate cylinder.nii.gz --activity 10000`
    """
    from petrecon.corrections import calibration_factor
    from petrecon.io.images import load_image

    with about(image):
        print(f"{calibration_factor(load_image(image, injection_time=injection_time), activity):.6g}")
