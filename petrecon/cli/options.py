"""Options that several commands share, and reading options from a file."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from petrecon.errors import InputError, about, unknown
from petrecon.files.inputs import expecting, first_changed
from petrecon.files.text import read_text, read_toml

CONFIG_VERSION = 1
TYPED = "typed"  # in the context: the arguments that stand on the command line itself
_NO_FILES = ("method", "model", "prior", "solver", "direct", "subject", "session", "fact", "regions", "merge")
_LISTS = ("centre", "window", "dead-time", "psf")  # options whose values are separated by commas
_NOT_REPEATED = (
    "output",
    "force",
    "config",
    "resume",
    "bids",
    "threads",
    "memory",
    "scratch",
    "scheduler",
    "workers",
    "device",
)


def option(flag: str, text: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(*flag.split(), help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def switch(flag: str, text: str, panel: str | None = None) -> Any:
    """An option that takes no value, so its help shows none."""
    return option(flag, text, panel, metavar="")


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


def _repeated(context: typer.Context, path: Path, record: dict[str, Any]) -> dict[str, Any]:
    """A sidecar's options. Unless other data are named, they mean the very files of its run, wherever we are now."""
    table, inputs = dict(record["command"]), dict(record.get("inputs", {}))
    if record.get("version") == "0.1.0":  # which did none of these unasked
        unasked: dict[str, dict] = {
            "reconstruct": {"no-scatter": not table.get("estimate-scatter")},
            "fit": {"no-register": True, "motion": "none"},
        }
        table = unasked.get(context.command.name or "", {}) | table
    if not inputs or {"data", "image"} & set(context.meta.get(TYPED, ())):
        return table
    places = [Path(), Path(record["folder"]), path.parent]
    there = (each for each in places if (each / str(table.get("data", table.get("image")))).exists())
    folder = next((each for each in places if not first_changed(inputs, each)), None) or next(there, Path())
    context.with_resource(expecting(inputs, folder, path))
    read = {part for name in inputs for part in (Path(name), *Path(name).parents)}

    def found(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(found, value))
        quantity, equals, name = str(value).rpartition("=")
        is_file = isinstance(value, str) and name and (Path(name) in read or (folder / name).is_file())
        return f"{quantity}{equals}{folder / name}" if is_file and folder != Path() else value

    return {name: value if name in _NO_FILES else found(value) for name, value in table.items()}


def _read_config(context: typer.Context, path: Path | None) -> Path | None:
    """Make a TOML file's options, or those recorded in a result's sidecar, the defaults of this command."""
    if path is None:
        return None
    names = {
        flag.lstrip("-").replace("-", "_"): each
        for each in context.command.params
        for flag in (*each.opts, each.name or "")
    }
    with about(path):
        if path.suffix.lower() == ".json":
            try:
                record = json.loads(read_text(path))["petrecon"]
                record = record if record.get("command") else record["settings"]
                table = _repeated(context, path, record)
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                raise InputError(
                    "does not record a petrecon command, as none in a BIDS dataset does; "
                    "give the sidecar of a result that was written with -o, or a TOML file"
                ) from None
        else:
            table = read_toml(path)
        if table.pop("format_version", CONFIG_VERSION) != CONFIG_VERSION:
            raise InputError(f"is not of format_version {CONFIG_VERSION}; upgrade petrecon")
        defaults = {}
        for key, value in table.items():
            if key.replace("-", "_") not in names:
                raise unknown("option", key, sorted(name.replace("_", "-") for name in names if len(name) > 1))
            parameter = names[key.replace("-", "_")]
            many = parameter.multiple or parameter.nargs == -1
            if isinstance(value, dict) or (
                isinstance(value, list) and not many and key.replace("_", "-") not in _LISTS
            ):
                raise InputError(f"{key} is {value!r:.40}; give one value")
            texts = [str(each) for each in (value if isinstance(value, list) else [value])]
            defaults[str(parameter.name)] = texts if many else ",".join(texts)
        context.default_map = defaults
    return path


def given(context: typer.Context) -> dict[str, Any]:
    """The command's arguments by their flags, for a result's record: `--config` reads them back."""
    flags = {each.name: max(each.opts, key=len).lstrip("-") for each in context.command.params}
    kept = {
        name: value
        for name, value in context.params.items()
        if name not in _NOT_REPEATED and value is not None and value is not False and value not in ([], ())
    }
    kept |= {name: fwhm(kept[name]) for name in ("psf", "psf_fwhm_mm") if name in kept}
    return {flags[name]: str(value) if isinstance(value, Path) else value for name, value in kept.items()}


def in_dataset(context: typer.Context) -> dict[str, Any]:
    """--bids, --subject and --session. The labels that a sidecar records count only when --bids is given again."""
    given = {name: context.params[name] for name in ("bids", "subject", "session")}
    recorded = context.default_map or {}
    if not given["bids"] and context.params["config"] and str(context.params["config"]).lower().endswith(".json"):
        given |= {name: None for name in ("subject", "session") if given[name] == recorded.get(name)}
    return given


def numbers(text: str | None, flag: str, count: int | None = None) -> Any:
    """A comma-separated list as a tuple of floats, or None."""
    try:
        values = None if text is None else tuple(float(each) for each in text.split(","))
    except ValueError:
        values = ()
    if values is not None and (
        not values or len(values) != (count or len(values)) or not all(abs(each) < 1e30 for each in values)
    ):
        raise InputError(f"{flag} is {text!r}; give {count or 'some'} numbers with commas between them")
    return values


def fwhm(text: str | None) -> Any:
    """--psf as one width, or as three."""
    widths = numbers(text, "--psf")
    if widths and len(widths) not in (1, 3):
        raise InputError(f"--psf is {text!r}; give one width in mm, with a decimal point, or three as X,Y,Z")
    return widths[0] if widths and len(set(widths)) == 1 else widths


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    """NAME=VALUE options as a mapping."""
    for text in texts or ():
        if "=" not in text:
            raise InputError(f"{flag} is {text!r}; write NAME=VALUE")
        if sum(other.partition("=")[0].strip() == text.partition("=")[0].strip() for other in set(texts or ())) > 1:
            raise InputError(f"{flag} gives {text.partition('=')[0].strip()} two values; keep one")
    return {text.partition("=")[0].strip(): text.partition("=")[2].strip() for text in texts or ()}


def frame_numbers(text: str | None) -> list[int] | None:
    """Frames written like 1-5,8, which count from 1, as indices from 0."""
    if text is None:
        return None
    ranges = [re.fullmatch(r"\s*([1-9]\d{0,3})\s*(?:[-–:]\s*([1-9]\d{0,3})\s*)?", part) for part in text.split(",")]
    if not all(each and int(each[1]) <= int(each[2] or each[1]) for each in ranges):
        raise InputError(f"--select-frames is {text!r}; list the frames to keep, from 1, like 1-5,8,10-16")
    return [t for each in ranges if each for t in range(int(each[1]) - 1, int(each[2] or each[1]))]


def names(text: str | None) -> list[str]:
    return [each.strip() for each in (text or "").split(",") if each.strip()]


def groups(texts: list[str] | None) -> dict[str, list[str]]:
    """--merge NAME=A,B as a mapping."""
    found = {name: names(parts) for name, parts in assignments(texts, "--merge").items()}
    if not all(found) or not all(found.values()):
        raise InputError("--merge needs a name and its parts; write it like Cerebellum=8,47")
    return found


def fixed_parameters(texts: list[str] | None, vb: float | None, k2prime: float | None) -> dict[str, float]:
    """Those of --fix, --vb and --k2prime."""
    fixed = {name: numbers(value, "--fix", 1)[0] for name, value in assignments(texts, "--fix").items()}
    if ("vB" in fixed and vb is not None) or ("k2prime" in fixed and k2prime is not None):
        raise InputError("--fix gives a parameter that --vb or --k2prime gives too; keep one")
    return fixed | {name: value for name, value in (("vB", vb), ("k2prime", k2prime)) if value is not None}


def delay_s(text: str | None) -> float | str | None:
    return text if text in (None, "fit", "each") else numbers(text, "--delay", 1)[0]


def wrote(*paths: object) -> None:
    print(f"wrote {', '.join(map(str, paths))}")


Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        callback=_read_config,
        is_eager=True,
        help="Take options from a TOML file, or repeat the run that a sidecar records.",
    ),
]
Force = Annotated[bool, switch("--force", "Replace an earlier result. An input is never replaced.")]
Threads = Annotated[int | None, option("--threads", "Threads to use; all by default.")]
Scratch = Annotated[
    Path | None, option("--scratch", "A folder for temporary data; the output's by default.", "Resources", "DIR")
]
Seed = Annotated[int, option("--seed", "Seed of the random numbers; 0 by default.")]
Scanner = Annotated[
    str | None,
    option("--scanner", "Where the data lack the geometry: a name, or a .toml, .hscan, .geom or .json file.", "Scan"),
]
Psf = Annotated[
    str | None,
    option(
        "--psf",
        "The blur of a point (PSF): its full width at half maximum in mm, or X,Y,Z. A known scanner's by default.",
        "Scan",
        "FWHM_MM",
    ),
]
Position = Annotated[
    str | None, option("--position", "Head or feet first, supine or prone: HFS, HFP, FFS or FFP.", "Scan")
]
Nuclide = Annotated[str | None, option("--nuclide", "Such as F18 or C11.", "Scan")]
MuUnit = Annotated[str | None, option("--mu-unit", "1/cm (assumed, with a note), 1/mm or 1e-4/cm.", "Corrections")]
InjectionTime = Annotated[
    str | None,
    option(
        "--injection-time",
        "In place of the file's: seconds after the scan's start, hh:mm:ss, or 'YYYY-MM-DD hh:mm:ss'.",
        "Scan",
        "TIME",
    ),
]
Dose = Annotated[float | None, option("--dose", "Injected activity.", "Scan", "MBQ")]
Weight = Annotated[float | None, option("--weight", "Body weight.", "Scan", "KG")]
VoxelSize = Annotated[float | None, option("--voxel-size", "Transaxial voxel size.", "Grid", "MM")]
Fov = Annotated[float | None, option("--fov", "Transaxial width of the image.", "Grid", "MM")]
Rays = Annotated[
    int | None, option("--rays", "Lines across each bin; by default enough to meet every pixel.", "Method")
]
Inputs = Annotated[list[str] | None, option("--input", "A blood file; repeat it to merge several.", "Input", "BLOOD")]
Units = Annotated[str | None, option("--units", "Activity unit of tables that state none, such as kBq/mL.", "Input")]
TStar = Annotated[
    float | None, option("--t-star", "t*: fit the frames that start from this minute on.", "Model", "MIN")
]
Bids = Annotated[Path | None, option("--bids", "Write into this PET-BIDS dataset.", "BIDS", "ROOT")]
Subject = Annotated[str | None, option("--subject", "Its subject label.", "BIDS", "ID")]
Session = Annotated[str | None, option("--session", "Its session label, if it has sessions.", "BIDS", "ID")]
Scheduler = Annotated[
    str | None, option("--scheduler", "Use the workers of this Dask scheduler.", "Resources", "ADDRESS")
]
Device = Annotated[
    str, option("--device", "cpu (default); or cuda, mps or torch-cpu, which need PyTorch.", "Resources", "NAME")
]
Workers = Annotated[int | None, option("--workers", "Start so many Dask workers on this machine.", "Resources", "N")]
Series = Annotated[str | None, option("--series", "In a DICOM folder: a series' number, or words of its description.")]
Names = Annotated[
    Path | None,
    option("--names", "A dseg.tsv or FreeSurfer colour table; by default beside the labels.", metavar="TABLE"),
]
Merge = Annotated[
    list[str] | None, option("--merge", "Join regions, by name or number; repeat it.", metavar="NAME=A,B")
]
Align = Annotated[Path | None, option("--align", "Register this MR, and its labels, to the PET.", metavar="MR")]
ImagePsf = Annotated[str | None, option("--psf", "The image's resolution, as one width or X,Y,Z.", metavar="FWHM_MM")]
Reference = Annotated[
    str | None, option("--reference", "Regions' names or numbers, or for an image a mask.", "Input", "REGION")
]
ParentFraction = Annotated[str, option("--parent-fraction", "linear (default), hill or exponential.", "Input")]
Tail = Annotated[
    str, option("--tail", "After the last blood sample: auto (default), slowing, exponential or hold.", "Input")
]
Delay = Annotated[
    str | None, option("--delay", "Move the blood later by this; 'fit'; or fit it for 'each' curve.", "Input", "S")
]
Vb = Annotated[float | None, option("--vb", "Fix the blood volume fraction.", "Model")]
K2prime = Annotated[float | None, option("--k2prime", "Fix the reference region's k2, per minute.", "Model")]
Fix = Annotated[list[str] | None, option("--fix", "Fix any parameter.", "Model", "NAME=VALUE")]
Window = Annotated[str | None, option("--window", "For SUV and SUVR, in minutes.", "Model", "START,END")]
Regions = Annotated[list[str] | None, option("--regions", "Fit only these columns.", "Model", "A,B,...")]


NoScatter = Annotated[bool, switch("--no-scatter", "Do not estimate scatter from the μ-map.", "Corrections")]
Insist = Annotated[
    bool, switch("--insist", "Keep a norm, μ-map or background that the counts contradict.", "Corrections")
]


ImageMotion = Annotated[
    str, option("--motion", "auto (default) realigns a patient who moved; none leaves it.", metavar="auto|none")
]
NoRegister = Annotated[bool, switch("--no-register", "Leave a whole head's segmentation where its header puts it.")]
