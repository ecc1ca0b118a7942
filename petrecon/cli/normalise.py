"""petrecon normalise"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.cli.scan_options import read_scan, takes_scan_options
from petrecon.cli.sinogram_output import Output, sinogram_writer
from petrecon.errors import InputError, about


@takes_scan_options
def command(
    data: Annotated[
        Path, argument("DATA", "A scan of a water cylinder on the axis, or a Siemens or CASToR norm file.")
    ],
    output: Output,
    scan_options: dict[str, Any],
    radius: Annotated[float | None, option("--radius", "The cylinder's radius.", metavar="MM")] = None,
    like: Annotated[
        Path | None, option("--like", "For a norm file: the data whose layout it gets.", metavar="SINO")
    ] = None,
    scratch: options.Scratch = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Make a norm from a uniform scan, or expand a norm file into a sinogram.

    Example: `petrecon normalise cylinder.l.hdr --radius 100 -o norm.hs`
    """
    import numpy as np

    from petrecon.io.detect import format_of
    from petrecon.io.formats.raw_data import HeaderFacts
    from petrecon.io.importing.scanners import read_scanner

    with sinogram_writer(output, force, scratch) as write, about(data):
        read_norm = format_of(data).read_norm
        if read_norm and like and radius is None:
            layout = _layout_of(like, scan_options)
            efficiency = read_norm(data, read_scanner(scan_options["scanner"])).efficiency(layout)
        elif not read_norm and radius is not None and like is None:
            efficiency, layout = _from_cylinder(data, radius, scan_options, threads)
        else:
            raise InputError(
                "is a norm in components; give --like alone" if read_norm else "needs --radius, and no --like"
            )
        write((1 / np.where(efficiency > 0, efficiency, np.inf))[None], HeaderFacts(layout=layout))


def _layout_of(like: Path, scan_options: dict[str, Any]) -> Any:
    """List mode has the layout that it would be sorted into."""
    from petrecon.io.detect import format_of
    from petrecon.io.importing.scanners import read_scanner
    from petrecon.io.importing.sources import read_header_facts

    model = read_scanner(scan_options["scanner"])
    with about(like):
        open_events = format_of(like).open_events
        layout = (open_events(like, model).header_facts if open_events else read_header_facts(like, model)).layout
        return layout.without_tof().rebinned(
            **{name: scan_options[name] for name in ("span", "max_ring_difference", "mashing")}
        )


def _from_cylinder(data: Path, radius: float, scan_options: dict[str, Any], threads: int | None) -> tuple[Any, Any]:
    import numpy as np

    from petrecon.corrections import bin_efficiencies, crystal_efficiencies, cylinder_sinogram
    from petrecon.io.importing.uniform_scan import efficiency_of_any_scanner

    scan = read_scan(data, scan_options, threads)
    if scan.layout.scanner.is_virtual:
        return efficiency_of_any_scanner(data, scan, radius, scan_options["scanner"]), scan.layout.without_tof()
    layout, net = scan.layout.without_tof(), np.zeros(scan.layout.shape[-3:], np.float32)
    for t in range(scan.n_frames):
        net += scan.counts.sparse(t).dense(layout.shape)
        if scan.background:
            net -= scan.background[t].reshape(-1, *layout.shape).sum(axis=0)
    crystals = crystal_efficiencies(net, cylinder_sinogram(layout, radius), layout)
    print(f"crystal efficiencies from {crystals[crystals > 0].min():.2f} to {crystals.max():.2f}")
    return bin_efficiencies(crystals, layout), layout
