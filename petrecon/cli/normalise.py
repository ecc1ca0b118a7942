"""petrecon normalise"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.scan_options import read_scan, takes_scan_options
from petrecon.cli.sinogram_output import Output, check_output, save_sinograms
from petrecon.errors import about


@takes_scan_options
def command(
    data: Annotated[Path, argument("DATA", "A scan of a uniform cylinder of water on the scanner's axis.")],
    radius: Annotated[float, option("--radius", "The cylinder's radius.", metavar="MM")],
    output: Output,
    scan_options: dict[str, Any],
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Make a norm from a uniform scan: crystal efficiencies, gaps and the number of pairs per bin.

    Example: `petrecon normalise cylinder.l.hdr --radius 100 -o norm.hs`
    """
    import numpy as np

    from petrecon.corrections import bin_efficiencies, crystal_efficiencies, cylinder_sinogram
    from petrecon.io.formats.raw_data import HeaderFacts

    check_output(output, force)
    scan = read_scan(data, scan_options, threads)
    layout, net = scan.layout.without_tof(), np.zeros(scan.layout.shape[-3:], np.float32)
    for t in range(scan.n_frames):
        net += scan.counts.sparse(t).dense(layout.shape)
        if scan.background:
            net -= scan.background[t].reshape(-1, *layout.shape).sum(axis=0)
    with about(data):
        crystals = crystal_efficiencies(net, cylinder_sinogram(layout, radius), layout)
    efficiency = bin_efficiencies(crystals, layout)
    print(f"crystal efficiencies from {crystals[crystals > 0].min():.2f} to {crystals.max():.2f}")
    save_sinograms((1 / np.where(efficiency > 0, efficiency, np.inf))[None], HeaderFacts(layout=layout), output, force)
