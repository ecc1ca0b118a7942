"""The options that turn a file into a scan, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from petrecon.cli import options
from petrecon.cli.options import numbers, option, switch


def scan_arguments(
    frames: Annotated[
        str | None, option("--frames", "Seconds like 6x10,4x60, or a .fdef, SIF or BIDS file.", "Scan")
    ] = None,
    scanner: options.Scanner = None,
    span: Annotated[
        int | None, option("--span", "Ring differences that share a plane, for list mode and arrays.", "Scan")
    ] = None,
    max_ring_difference: Annotated[
        int | None,
        option("--max-ring-difference", "The most oblique lines to keep, in rings; for list mode and arrays.", "Scan"),
    ] = None,
    mashing: Annotated[
        int | None, option("--mashing", "Views added together, for list mode and arrays.", "Scan")
    ] = None,
    no_tof: Annotated[bool, switch("--no-tof", "Ignore the times of flight (TOF) in list mode.", "Scan")] = False,
    tof_fwhm_ps: Annotated[
        float | None, option("--tof-resolution", "Timing resolution, for GATE and YRT-PET.", "Scan", "FWHM_PS")
    ] = None,
    bins: Annotated[
        str | None, option("--bins", "Without a norm: summed (as measured) or single (as STIR simulates).", "Scan")
    ] = None,
    gate: Annotated[
        str | None, option("--gate", "Only gate K of N of each heartbeat or breath.", "Scan", "K/N")
    ] = None,
    beds: Annotated[
        list[Path] | None, option("--bed", "A further bed position or pass; repeat it.", "Scan", "DATA")
    ] = None,
    nuclide: options.Nuclide = None,
    psf_fwhm_mm: options.Psf = None,
    patient_position: options.Position = None,
    centre: Annotated[
        str | None, option("--centre", "The scanner's centre in NIfTI or DICOM images, in RAS mm.", "Scan", "X,Y,Z")
    ] = None,
    injection_time: options.InjectionTime = None,
    dose_mbq: options.Dose = None,
    weight_kg: options.Weight = None,
    norm: Annotated[
        Path | None,
        option("--norm", "Factors that multiply the data, or a Siemens or CASToR norm file.", "Corrections", "SINO"),
    ] = None,
    attenuation: Annotated[
        Path | None,
        option(
            "--attenuation",
            "The chance, from 0 to 1, that both photons of a line leave the body.",
            "Corrections",
            "SINO",
        ),
    ] = None,
    mu_map: Annotated[
        list[Path] | None,
        option("--mu-map", "Attenuation at 511 keV; repeat it to add the bed's.", "Corrections", "IMAGE"),
    ] = None,
    mu_unit: options.MuUnit = None,
    ct: Annotated[Path | None, option("--ct", "CT numbers: NIfTI or a DICOM folder.", "Corrections", "IMAGE")] = None,
    kvp: Annotated[float | None, option("--kvp", "The CT's tube voltage, in kV.", "Corrections")] = None,
    background: Annotated[
        Path | None, option("--background", "Expected randoms plus scatter, in counts.", "Corrections", "SINO")
    ] = None,
    delayeds: Annotated[
        Path | None, option("--delayeds", "Delayed coincidences, to estimate randoms from.", "Corrections", "SINO")
    ] = None,
    subtracted_randoms: Annotated[
        Path | None, option("--subtracted-randoms", "The randoms, if the data are net of them.", "Corrections", "SINO")
    ] = None,
    dead_time: Annotated[
        str | None, option("--dead-time", "A correction factor per frame.", "Corrections", "F1,F2,...")
    ] = None,
    calibration: Annotated[
        float | None, option("--calibration", "From petrecon calibrate; gives Bq/mL.", "Corrections")
    ] = None,
    estimate_scatter: Annotated[
        bool, switch("--estimate-scatter", "Estimate scatter on reading, so that a scan file keeps it.", "Corrections")
    ] = False,
) -> dict[str, Any]:
    """The options as keywords for `read_scan`."""
    found = dict(locals())
    renamed = {"tof": not found.pop("no_tof"), "centre_ras_mm": numbers(found.pop("centre"), "--centre", 3)}
    return (
        found
        | renamed
        | {
            "bins": bins or "auto",
            "psf_fwhm_mm": options.fwhm(psf_fwhm_mm),
            "mu_map": mu_map or None,
            "beds": beds or (),
            "dead_time": numbers(dead_time, "--dead-time"),
        }
    )


def takes_scan_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options in place of its `scan_options` parameter, which receives them."""
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "scan_options"]
    shared = inspect.signature(scan_arguments).parameters

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        scan_options = scan_arguments(**{name: given.pop(name) for name in shared})
        command(**given, scan_options=scan_options)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


def read_scan(path: Path, scan_options: dict[str, Any], threads: int | None) -> Any:
    from petrecon.jobs import scans

    return scans.read_scan(path, scan_options, threads)


def corrections_line(applied: dict[str, bool]) -> str:
    from petrecon.data.scan import applied_and_missing

    return "corrections applied: {}; not applied: {}".format(*applied_and_missing(applied))
