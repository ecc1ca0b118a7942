"""petrecon demo"""

from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.compare import RECORD, comparison_files, write_comparison
from petrecon.cli.options import option

_T_STAR_MIN = 9.0
_GLUCOSE_MMOL_PER_L = 5.0


def command(
    output: Annotated[Path, option("-o --output", "A folder; petrecon-demo by default.", metavar="DIR")] = Path(
        "petrecon-demo"
    ),
    scanner: Annotated[str, option("--scanner", "A scanner's name or TOML file; hrplus-2d by default.")] = "hrplus-2d",
    counts: Annotated[float | None, option("--counts", "Prompts in the last frame.")] = None,
    force: options.Force = False,
    threads: options.Threads = None,
) -> None:
    """Simulate an FDG brain, reconstruct it by PPXA and by OSEM, fit Ki and CMRglu, and write a report.

    Example: `petrecon demo -o petrecon-demo`
    """
    from petrecon.files.publishing import publishing
    from petrecon.files.tables import aligned
    from petrecon.io import outputs, save
    from petrecon.io.tables.writing import write_table
    from petrecon.kinetics import fit, tacs
    from petrecon.report import write_report
    from petrecon.simulation import compare, simulate

    own = ("scan.h5", "truth.*", "labels.*", "blood.*", "Ki.*", "CMRglu.*", "parameters.tsv")
    files = outputs.folder(output, RECORD, [*own, *comparison_files(["osem", "ppxa"])])
    with publishing(files, force=force) as out:
        print("The first run compiles its kernels, which takes about a minute more.", flush=True)
        scan = simulate("brain-fdg", scanner, counts=counts, threads=threads)
        truth, comparison = scan.truth, compare(scan, ["osem", "ppxa"], threads=threads)
        assert truth is not None
        images = {"true": truth.image} | {name: result.image for name, result in comparison.methods.items()}
        patlak: dict = {
            "input": truth.blood,
            "t_star_min": _T_STAR_MIN,
            "glucose_mmol_per_l": _GLUCOSE_MMOL_PER_L,
            "threads": threads,
        }
        maps = fit(images["ppxa"], "patlak", **patlak)
        regional = {name: fit(tacs(image, truth.labels), "patlak", **patlak) for name, image in images.items()}
        table: dict = {"region": list(regional["true"].regions)}
        table |= {
            f"{parameter}_{name}": each[parameter].round(5).tolist()
            for parameter in ("Ki", "CMRglu")
            for name, each in regional.items()
        }
        with out.writing(files) as folder:
            save(scan, folder / "scan.h5")
            save(truth.image, folder / "truth.nii.gz")
            save(truth.labels, folder / "labels.nii.gz")
            save(truth.blood, folder / "blood.tsv")
            write_comparison(comparison, folder)
            for parameter in ("Ki", "CMRglu"):
                save(maps.map(parameter), folder / f"{parameter}.nii.gz")
            write_table(folder / "parameters.tsv", table)
            results = {
                "Methods": comparison,
                "PPXA Patlak": maps,
                "PPXA regions": regional["ppxa"],
                "Beside the true values": {_heading(name, maps): column for name, column in table.items()},
            }
            write_report(results, folder / "report.html", title="petrecon demo: an FDG brain")
    print(comparison, aligned(table), "Ki is in mL/cm3/min and CMRglu in umol/100g/min.", sep="\n\n")
    options.wrote(f"{output}; open {output / 'report.html'}")


def _heading(column: str, maps: Any) -> str:
    parameter, _, method = column.partition("_")
    return f"{parameter}, {method} ({maps.unit(parameter)})" if method else column
