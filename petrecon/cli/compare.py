"""petrecon compare"""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import argument, option
from petrecon.errors import InputError, about

RECORD = "comparison.json"


def comparison_files(methods: Iterable[str]) -> list[str]:
    images = [f"{glob.escape(name)}{ending}" for name in methods for ending in (".nii.gz", ".json")]
    return [
        *images,
        "summary.tsv",
        "frames.tsv",
        "regions.tsv",
        "report.html",
        "images.png",
        "errors.png",
        "curves.png",
        "bias.png",
    ]


def write_comparison(comparison: Any, folder: Path) -> None:
    """Each method's image, the tables and the figures."""
    from petrecon.io import save
    from petrecon.io.sidecar import write_json
    from petrecon.io.tables.writing import write_table
    from petrecon.report.comparison_figures import comparison_figures

    write_json(folder / RECORD, {"petrecon": {"methods": list(comparison.methods)}})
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
    from petrecon.files.publishing import publishing
    from petrecon.io import import_scan, outputs
    from petrecon.report import write_report
    from petrecon.simulation import compare
    from petrecon.simulation.comparison import recipes
    from petrecon.simulation.draws import redraw

    # "--methods ppxa sieves" leaves the later names among the arguments.
    stray = [path for path in scans if methods and str(path) in recipes() and not path.exists()]
    chosen = [*options.names(",".join(methods or [])), *map(str, stray)]
    if len(stray) == len(scans) or not 1 <= draws <= 1000:
        raise InputError("give a scan, and from 1 to 1000 draws")
    files = outputs.folder(output, RECORD, comparison_files(chosen or _METHODS))
    with publishing(files, force=force) as out:
        loaded = [import_scan(path) for path in scans if path not in stray]
        with about(scans[0]):
            seeds = [(each.metadata.get("Simulation", {}).get("arguments") or {}).get("seed", 0) for each in loaded]
            loaded += [redraw(loaded[0], max(seeds) + 1 + i) for i in range(draws - len(loaded))]
            comparison = compare(loaded, chosen or _METHODS, psf_fwhm_mm=options.fwhm(psf), threads=threads)
        with out.writing(files) as folder:
            write_comparison(comparison, folder)
            write_report({"Methods": comparison}, folder / "report.html")
    print(comparison)
    options.wrote(output)
