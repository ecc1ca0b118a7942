"""petrecon compare"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import InputError, about


def write_comparison(comparison: Any, folder: Path) -> None:
    """Each method's image, the tables and the figures."""
    from petrecon.io import save
    from petrecon.io.tables.writing import write_table
    from petrecon.report.comparison_figures import comparison_figures

    for name, result in comparison.methods.items():
        save(result.image, folder / f"{name}.nii.gz")
    write_table(folder / "summary.tsv", comparison.summary())
    if comparison.truth:
        write_table(folder / "frames.tsv", comparison.by_frame())
        write_table(folder / "regions.tsv", comparison.by_region())
    for name, figure in comparison_figures(comparison).items():
        figure.savefig(folder / f"{name}.png", dpi=110)


_METHODS = ("ppxa", "osem", "sieves", "kernel-em", "rdp", "pca-em", "fbp")


def command(
    scans: Annotated[list[Path], argument("SCAN...", "A scan, or several noise draws of one simulation.")],
    output: Annotated[Path, option("-o --output", "A folder.", metavar="DIR")],
    methods: Annotated[
        list[str] | None,
        option(
            "--methods",
            f"Any --method or --prior of reconstruct; {','.join(_METHODS)} by default.",
            metavar="A,B,...",
        ),
    ] = None,
    draws: Annotated[int, option("--draws", "Simulate further noise draws, up to so many in all.")] = 1,
    psf: options.Psf = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Reconstruct by several methods, and score them where the truth is known.

    Example: `petrecon compare scan.h5 --methods ppxa,sieves --draws 3 -o comparison`
    """
    from petrecon.files.names import check_writable, staged
    from petrecon.io import import_scan
    from petrecon.report import write_report
    from petrecon.simulation import compare
    from petrecon.simulation.comparison import recipes
    from petrecon.simulation.simulator import redraw

    check_writable(output / "report.html", force=force)
    # "--methods ppxa sieves" leaves the later names among the arguments.
    stray = [path for path in scans if methods and str(path) in recipes() and not path.exists()]
    chosen = [*options.names(",".join(methods or [])), *map(str, stray)]
    loaded = [import_scan(path) for path in scans if path not in stray]
    if not loaded or not 1 <= draws <= 1000:
        raise InputError("give a scan, and from 1 to 1000 draws")
    with about(scans[0]):
        seeds = [(each.metadata.get("Simulation", {}).get("arguments") or {}).get("seed", 0) for each in loaded]
        loaded += [redraw(loaded[0], max(seeds) + 1 + i) for i in range(draws - len(loaded))]
        comparison = compare(loaded, chosen or _METHODS, psf_fwhm_mm=psf, threads=threads)
    with staged(output, force=force) as folder:
        write_comparison(comparison, folder)
        write_report({scans[0].name: comparison}, folder / "report.html")
    print(comparison)
    options.wrote(output)
