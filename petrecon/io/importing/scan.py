"""From other people's files, and the options that go with them, to a scan."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.corrections.normalisation import geometric_factors
from petrecon.corrections.randoms import randoms_from_delayeds, shifted_poisson
from petrecon.data import Counts, Nuclide, Scan, Sinograms, Volume
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.errors import InputError, about, require_positive, warn
from petrecon.geometry import Frames, ScannerModel, load_scanner
from petrecon.geometry.crystals import pair_counts
from petrecon.geometry.grid import Triple
from petrecon.geometry.models import known_model
from petrecon.io.detect import format_of
from petrecon.io.formats.interfile.sinogram import StoredSinograms
from petrecon.io.formats.raw_data import HeaderFacts, RawData, clock_difference_s, seconds_of_day
from petrecon.io.importing.comparing import compare_counts, overruled, trusted_injection_s
from petrecon.io.importing.corrections import (
    read_per_frame,
    refuse_twice,
    with_background,
    with_mu_map,
    with_norm,
    with_survival,
)
from petrecon.io.importing.sources import read_matching, read_raw_data
from petrecon.io.tables.frames import load_frames

_PRECORRECTIONS = {"norm": "normalisation", "atten": "attenuation", "random": "randoms", "scatter": "scatter"}


def import_scan(
    path: PathLike,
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
    psf_fwhm_mm: float | None = None,
    patient_position: str | None = None,
    centre_ras_mm: Triple | None = None,
    injection_time: float | str | None = None,
    dose_mbq: float | None = None,
    weight_kg: float | None = None,
) -> Scan:
    """Read sinograms, list mode, a plain array or one of our scan files, and add what the options give.

    Parameters
    ----------
    frames : timed from the start of the scan: "6x10,4x60", or a .fdef, SIF or BIDS file.
    scanner : for plain arrays, and for headers that lack the geometry.
    span, max_ring_difference, mashing, tof : how to sort list mode, or how an array is sorted.
    bins : without a norm, whether bins are "summed" over crystal pairs, as measured, or are one line each
        ("single"), as STIR simulates them. "auto" looks at the data. The scan's notes say which was used.
    norm : factors that multiply measured data to correct it; 0 marks a dead bin.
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
    injection_time : seconds after the start of the scan (negative if before), or the time of day as "hh:mm:ss".
    """
    require_positive(dose_mbq=dose_mbq, weight_kg=weight_kg)
    schedule = None if frames is None else load_frames(frames)
    model = scanner if scanner is None or isinstance(scanner, ScannerModel) else load_scanner(scanner)
    binning = {"span": span, "max_ring_difference": max_ring_difference, "mashing": mashing}
    with about(path):
        if sum(each is not None for each in (attenuation, mu_map, ct)) > 1:
            raise InputError("attenuation was given more than once; keep one of --attenuation, --mu-map and --ct")
        found, measured_delayeds, source = format_of(path), None, None
        if found.read_scan:
            if model or subtracted_randoms or bins != "auto" or not tof or any(v is not None for v in binning.values()):
                raise InputError("is a scan whose bins are settled; import the original data to change them")
            scan = found.read_scan(path)
            stated_frames = scan.frames and scan.frames.shifted(scan.injection_s)
            if schedule and scan.acquisitions:
                raise InputError("is a scan whose times go with its poses; import the original data to change them")
            scan = (
                replace(scan, frames=schedule.shifted(-scan.metadata.get("InjectionStart", 0.0))) if schedule else scan
            )
        else:
            source = read_raw_data(path, model, schedule, binning, tof)
            stated_frames = None if found.open_events else source.header_facts.frames
            if schedule and not found.open_events:
                source = replace(source, header_facts=replace(source.header_facts, frames=schedule))
            scan, measured_delayeds = _from_raw_data(source, model, subtracted_randoms), source.delayeds
            if norm is None:
                scan = _with_geometric_factors(scan, source, bins)
            if psf_fwhm_mm is None and bins != "single":
                scan = _with_resolution(scan, model, is_measured=norm is not None)
        if calibration is not None and scan.calibration is not None:
            raise InputError("is calibrated already; drop --calibration")
        overruled(
            scan,
            stated_frames,
            schedule,
            find_nuclide(nuclide).name if nuclide else None,
            patient_position and patient_position.upper(),
        )
        if nuclide is not None:
            scan = replace(scan, nuclide=find_nuclide(nuclide))
        given: dict[str, Any] = {"psf_fwhm_mm": psf_fwhm_mm, "centre_ras_mm": centre_ras_mm, "calibration": calibration}
        given["patient_position"] = patient_position and patient_position.upper()
        scan = _with_injection(scan, injection_time, dose_mbq, weight_kg)
        scan = replace(scan, **{name: value for name, value in given.items() if value is not None})
        if source:
            scan = _placed_and_calibrated(
                scan, source.header_facts, centre_ras_mm is None, norm is None and bins != "single"
            )
        if dead_time is not None:
            refuse_twice(scan, "dead time")
            scan = replace(scan, live_fraction=1 / np.maximum(np.asarray(dead_time, float), 1e-9))
        if norm is not None:
            scan = with_norm(scan, norm)
        if attenuation is not None:
            scan = with_survival(scan, attenuation)
        if mu_map is not None or ct is not None:
            maps: Any = mu_map if ct is None else ct
            maps = [maps] if isinstance(maps, str | os.PathLike | Volume) else list(maps)
            scan = with_mu_map(scan, maps, mu_unit, kvp, is_ct=ct is not None)
        if source and source.stored_planes is not None:
            factors = np.ones(scan.layout.shape[-3:], np.float32) if scan.factors is None else scan.factors
            scan = replace(scan, factors=factors * source.stored_planes[:, None, None])
        if delayeds is not None:
            with about(delayeds):
                measured_delayeds = _as_counts(read_per_frame(scan, delayeds, repeat=False))
        if background is not None:
            if delayeds is not None:
                raise InputError("--background holds the randoms already; drop it or --delayeds")
            scan = with_background(scan, read_per_frame(scan, background), ("randoms", "scatter"))
        elif measured_delayeds is not None and subtracted_randoms is None:
            scan = with_background(
                scan, randoms_from_delayeds(measured_delayeds, scan.layout, scan.factors), ("randoms",)
            )
        return scan


def _placed_and_calibrated(scan: Scan, stated: HeaderFacts, uses_centre: bool, uses_efficiencies: bool) -> Scan:
    """With the file's own centre and calibration, unless options replace them."""
    if stated.centre_mm and any(stated.centre_mm) and uses_centre:
        x, y, z = (scan.to_ras[:3, :3] @ stated.centre_mm + 0.0).tolist()
        note = f"the file puts the scanner's centre at RAS {x:g}, {y:g}, {z:g} mm (--centre)"
        scan = replace(scan, centre_ras_mm=(x, y, z), notes=(*scan.notes, note))
    if stated.calibration and scan.calibration is None:
        if not (uses_efficiencies and scan.nuclide and scan.frames):
            note = "the file's calibration factor is not used: it needs the nuclide, and the file's own efficiencies"
            return replace(scan, notes=(*scan.notes, note))
        note = "the file's calibration factor is used, taken as for activity per mL (--calibration)"
        scan = replace(scan, calibration=stated.calibration, notes=(*scan.notes, note))
    return scan


def _as_counts(sinograms: Sinograms) -> Counts:
    counts = sinograms.as_counts() if isinstance(sinograms, StoredSinograms) else Counts.of(sinograms)
    counts.totals  # noqa: B018  (reads every frame now, while errors can name the file)
    return counts


def _from_raw_data(source: RawData, model: ScannerModel | None, subtracted_randoms: PathLike | None) -> Scan:
    stated, sinograms, background = source.header_facts, source.sinograms, None
    corrections = [name for word, name in _PRECORRECTIONS.items() if any(word in each for each in stated.precorrected)]
    if re.match("transm|blank|atten|norm", stated.data_type):
        warn(f"the header's 'PET data type' is {stated.data_type}, and the data are taken as emission counts")
    if any("decay" in each for each in stated.precorrected):
        raise InputError("was decay-corrected, and would be corrected twice; give the uncorrected counts")
    if stated.precorrected:
        warn(f"the data were already corrected ({', '.join(stated.precorrected)}), so their noise is not Poisson")
    if subtracted_randoms is not None:
        subtracted = read_matching(subtracted_randoms, stated.layout)
        randoms = subtracted.sinograms
        with about(subtracted_randoms):
            if len(randoms) != len(sinograms):
                raise InputError(f"has {len(randoms)} frames and the data {len(sinograms)}; give one per frame")
        sinograms, background = shifted_poisson(sinograms, randoms)
        corrections.append("randoms")
    model, (injection_s, notes) = model or known_model(stated.layout.scanner.name), trusted_injection_s(stated)
    is_usual = model and (model.scanner.n_rings, model.layout.n_bins) == (
        stated.layout.scanner.n_rings,
        stated.layout.n_bins,
    )
    scan = Scan(
        counts=_as_counts(sinograms),
        layout=stated.layout,
        frames=stated.frames and stated.frames.shifted(-(injection_s or 0.0)),
        live_fraction=source.live_fraction,
        background=background,
        nuclide=stated.nuclide,
        patient_position=stated.patient_position,
        corrections=tuple(dict.fromkeys(corrections)),
        notes=(*stated.notes, *notes),
        metadata=stated.facts
        | ({} if injection_s is None else {"InjectionStart": injection_s})
        | ({"BedPosition": list(stated.bed_mm)} if stated.bed_mm else {}),
    )
    if subtracted_randoms is not None:
        with about(subtracted_randoms):
            compare_counts(scan, subtracted.header_facts, subtracted_randoms)
    return replace(scan, grid=model.grid) if model and is_usual else scan


def _with_geometric_factors(scan: Scan, source: RawData, bins: str) -> Scan:
    if "normalisation" in scan.corrections:
        return scan
    if source.efficiency is not None and bins != "single":
        return replace(
            scan,
            factors=source.efficiency,
            notes=(
                *scan.notes,
                "bins are sums over the file's own crystals, with their efficiencies if it states them",
            ),
        )
    factors, note = geometric_factors(
        scan.counts, scan.layout, "summed" if bins == "auto" and source.is_histogram else bins
    )
    return replace(scan, factors=factors, notes=(*scan.notes, note))


def _with_resolution(scan: Scan, model: ScannerModel | None, *, is_measured: bool) -> Scan:
    """A known scanner's own. Bins that are single lines, where a scanner adds several, are simulated and sharp."""
    own = scan.layout.scanner
    model = model or known_model(own.name)
    if model is None or model.scanner.n_detectors != own.n_detectors:
        return scan
    if not (is_measured or scan.factors is not None or scan.corrections) and np.ptp(pair_counts(scan.layout)):
        return scan
    fwhm_mm = round(model.scanner.blur_fwhm_mm, 2)
    note = f"the resolution is taken as the scanner's, {fwhm_mm:g} mm (--psf)"
    return replace(scan, psf_fwhm_mm=fwhm_mm, notes=(*scan.notes, note))


def _with_injection(scan: Scan, time: float | str | None, dose_mbq: float | None, weight_kg: float | None) -> Scan:
    facts = scan.metadata | (
        {"InjectedRadioactivity": dose_mbq, "InjectedRadioactivityUnits": "MBq"} if dose_mbq else {}
    )
    facts |= {"BodyWeight": weight_kg} if weight_kg else {}
    if time is None:
        return replace(scan, metadata=facts)
    if isinstance(time, str) and ":" in time:
        clock, started = seconds_of_day(time), seconds_of_day(str(facts.get("TimeZero")))
        if clock is None or started is None:
            raise InputError(
                f"the injection time {time} needs hh:mm:ss and a header with the scan's own time; "
                "give seconds from the start of the scan"
            )
        time = clock_difference_s(clock, started)
    try:
        facts["InjectionStart"] = float(time)
    except ValueError:
        raise InputError(
            f"the injection time is {time!r}; give seconds from the start of the scan, or hh:mm:ss"
        ) from None
    frames = scan.frames and scan.frames.shifted(scan.metadata.get("InjectionStart", 0.0) - float(time))
    return replace(scan, frames=frames, metadata=facts)
