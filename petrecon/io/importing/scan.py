"""From other people's files, and the options that go with them, to a scan."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from petrecon.data import Nuclide, Scan, Volume
from petrecon.errors import InputError, about, require_positive
from petrecon.files.names import PathLike
from petrecon.geometry import CrystalTable, Frames, ScannerModel
from petrecon.geometry.blur import Fwhm
from petrecon.geometry.grid import Triple
from petrecon.io.detect import format_of
from petrecon.io.formats.crystal_events import Coincidences, CrystalListMode
from petrecon.io.importing.beds import joined_beds
from petrecon.io.importing.corrections import (
    with_dead_time_factors,
)
from petrecon.io.importing.export import find_export
from petrecon.io.importing.mu_maps import with_mu_map
from petrecon.io.importing.one_file import Options, read_one
from petrecon.io.importing.scanners import read_scanner
from petrecon.io.tables.frames import load_frames


def import_scan(
    path: PathLike | CrystalListMode,
    *,
    frames: Frames | PathLike | None = None,
    scanner: ScannerModel | PathLike | None = None,
    span: int | None = None,
    max_ring_difference: int | None = None,
    mashing: int | None = None,
    tof: bool = True,
    bins: str = "auto",
    norm: PathLike | None = None,
    attenuation: PathLike | None = None,
    mu_map: Volume | PathLike | Sequence[Volume | PathLike] | None = None,
    mu_unit: str | None = None,
    ct: Volume | PathLike | None = None,
    kvp: float | None = None,
    background: PathLike | None = None,
    delayeds: PathLike | None = None,
    subtracted_randoms: PathLike | None = None,
    dead_time: Sequence[float] | None = None,
    nuclide: Nuclide | str | None = None,
    calibration: float | None = None,
    psf_fwhm_mm: Fwhm | None = None,
    patient_position: str | None = None,
    centre_ras_mm: Triple | None = None,
    injection_time: float | str | None = None,
    dose_mbq: float | None = None,
    weight_kg: float | None = None,
    beds: Sequence[PathLike] = (),
    gate: str | None = None,
    tof_fwhm_ps: float | None = None,
) -> Scan:
    """Read sinograms, list mode, a plain array or one of our scan files, and add what the options give.

    In the folder of a scanner's export, the raw data are found, and the norm and μ-maps that the options do not give.

    Parameters
    ----------
    frames : timed from the start of the scan: "6x10,4x60", or a .fdef, SIF or BIDS file.
    scanner : where the data lack the geometry: a name, a TOML file, CASToR's .hscan or .geom, or a JSON file of
        YRT-PET or GATE 10.
    span, max_ring_difference, mashing, tof : how to sort list mode, or how an array is sorted.
    bins : without a norm, whether bins are "summed" over crystal pairs, as measured, or are one line each
        ("single"), as STIR simulates them. "auto" looks at the data. The scan's notes say which was used.
    norm : factors that multiply measured data to correct it; 0 marks a dead bin. Or an mMR's norm in components.
    attenuation, mu_map, ct : survival probabilities; or a μ-map in `mu_unit` ("1/cm", "1/mm" or "1e-4/cm"), or
        several to add up; or CT numbers.
    background : expected randoms plus scatter, in counts: one sinogram, or one per frame.
    delayeds : measured delayed coincidences, to estimate randoms from. Those in the data's own file are used
        unless `background` is given.
    subtracted_randoms : the expected randoms, if delayeds were subtracted from the data.
    dead_time : one correction factor, 1 or more, per frame.
    calibration : Bq/mL per (count/s per mm of line).
    psf_fwhm_mm : the resolution model, in place of a known scanner's own; 0 for none.
    centre_ras_mm : where the scanner's centre is in the coordinates of NIfTI and DICOM images.
    injection_time : seconds after the start of the scan (negative if before), "hh:mm:ss" or "YYYY-MM-DD hh:mm:ss",
        with a zone such as "+02:00" if the header is in GMT.
    beds : the files of further bed positions or passes, to be joined. One μ-map or CT covers them all.
    gate : "K/N" keeps the list mode in gate K of N equal parts of each heartbeat or breath.
    tof_fwhm_ps : the timing resolution, for GATE's and YRT-PET's files, which do not state it.
    """
    require_positive(dose_mbq=dose_mbq, weight_kg=weight_kg)
    options = Options(
        schedule=None if frames is None else load_frames(frames),
        binning={"span": span, "max_ring_difference": max_ring_difference, "mashing": mashing},
        model=read_scanner(scanner),
        tof=tof,
        bins=bins,
        norm=norm,
        attenuation=attenuation,
        background=background,
        delayeds=delayeds,
        subtracted_randoms=subtracted_randoms,
        dead_time=dead_time,
        nuclide=nuclide,
        calibration=calibration,
        psf_fwhm_mm=psf_fwhm_mm,
        patient_position=patient_position,
        centre_ras_mm=centre_ras_mm,
        injection_time=injection_time,
        dose_mbq=dose_mbq,
        weight_kg=weight_kg,
        gate=gate,
        tof_fwhm_ps=tof_fwhm_ps,
        has_mu_map=bool(mu_map) or ct is not None,
    )
    with about(str(path)):
        if sum(each is not None for each in (attenuation, mu_map, ct)) > 1:
            raise InputError("attenuation was given more than once; keep one of --attenuation, --mu-map and --ct")
        given: Any = mu_map if ct is None else ct
        maps = [given] if isinstance(given, str | os.PathLike | Volume) else list(given or ())
        paths, is_ct, notes = list[Any]([path, *beds]), ct is not None, list[str]()
        is_export = not isinstance(path, CrystalListMode) and Path(path).is_dir()
        seeks_centre = is_export and not maps and centre_ras_mm is None
        if is_export:
            paths, options, maps, is_ct, notes = _from_export(Path(str(path)), options, maps, is_ct)
            paths += beds
        scan = read_one(paths[0], options) if len(paths) == 1 else _read_beds(paths, options)
        scan = replace(scan, notes=(*notes, *scan.notes))
        seeks_centre &= not any(scan.centre_ras_mm)
        return with_mu_map(scan, maps, mu_unit, kvp, is_ct=is_ct, seeks_centre=seeks_centre) if maps else scan


def scan_from_events(
    crystals: CrystalTable,
    events: Coincidences | Callable[[], Iterable[Coincidences]],
    *,
    duration_s: float | None = None,
    **options: Any,
) -> Scan:
    """A scan from the events of a scanner of any shape. The `options` are those of `import_scan`.

    Events that do not fit in memory come from a function that yields them in parts, in order of time. It is called
    twice.
    """
    read = (lambda: iter([events])) if isinstance(events, Coincidences) else lambda: iter(events())
    return import_scan(CrystalListMode(crystals, read, span_s=(0, duration_s) if duration_s else None), **options)


def _from_export(
    folder: Path, options: Options, maps: list, is_ct: bool
) -> tuple[list, Options, list, bool, list[str]]:
    """The files of counts, the options, the μ-maps or CT with which they are, and notes of what was taken."""
    export = find_export(folder)
    taken = {"the counts": export.emission(options.model)}
    if options.norm is None and (norm := export.only(export.norms, "norms", "--norm")):
        options, taken["the norm"] = replace(options, norm=norm), [norm]
    if not maps and options.attenuation is None:
        if mu_map := export.only(export.mu_maps, "μ-maps of the patient", "--mu-map"):
            maps = taken["the μ-map"] = [mu_map, *export.hardware]
        elif ct := export.only(export.cts, "CT series", "--ct"):
            maps, is_ct = taken.setdefault("the CT", [ct]), True
    notes = [f"from the folder, {what}: {export.named(paths)}" for what, paths in taken.items()]
    return list(taken["the counts"]), options, maps, is_ct, notes


def _read_beds(paths: list[PathLike], options: Options) -> Scan:
    """`--frames` and `--dead-time` have an entry for each sinogram of the whole."""
    if any((options.attenuation, options.background, options.delayeds, options.subtracted_randoms)):
        raise InputError(
            "one sinogram cannot correct several beds; import each with its background, and join those scans "
            "with --bed and one --mu-map or --ct"
        )
    if len({Path(each).resolve() for each in paths}) < len(paths):
        raise InputError("one file is given as two beds; give it once")
    if options.schedule and any(format_of(each).open_events for each in paths):
        raise InputError("--frames cannot cut several list-mode files; import each with its frames, and join the scans")
    own = replace(options, schedule=None, dead_time=None)
    scans = [read_one(each, own) for each in paths]
    scan = joined_beds(scans, paths, options.schedule)
    return scan if options.dead_time is None else with_dead_time_factors(scan, options.dead_time)
