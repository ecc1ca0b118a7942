"""From other people's files, and the options that go with them, to a scan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.corrections.attenuation import attenuation_factors, in_scanner, mu_map_from_ct, with_unit
from petrecon.corrections.normalisation import geometric_factors
from petrecon.corrections.randoms import randoms_from_delayeds, shifted_poisson
from petrecon.data import Counts, Nuclide, Scan, Sinograms, Volume
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.data.sinograms import check_sinogram
from petrecon.errors import InputError, about, require_positive, warn
from petrecon.geometry import Frames, ScannerModel, load_scanner
from petrecon.geometry.grid import Triple
from petrecon.geometry.models import known_model
from petrecon.io.acquisition import Acquisition, clock_difference_s, seconds_of_day
from petrecon.io.dicom import read_series
from petrecon.io.frame_files import load_frames
from petrecon.io.images import load_volume
from petrecon.io.interfile_sinogram import StoredSinograms
from petrecon.io.kinds import Kind, kind_of
from petrecon.io.scan_file import read_scan
from petrecon.io.sources import LIST_MODE, read_acquisition, read_matching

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
    mu_map: Volume | PathLike | None = None,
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
    attenuation, mu_map, ct : survival probabilities; or a μ-map in `mu_unit` ("1/cm" or "1/mm"); or CT numbers.
    background : expected randoms plus scatter, in counts: one sinogram, or one per frame.
    delayeds : measured delayed coincidences, to estimate randoms from. Those in the data's own file are used
        unless `background` is given.
    subtracted_randoms : the expected randoms, if delayeds were subtracted from the data.
    dead_time : one correction factor, 1 or more, per frame.
    calibration : Bq/mL per (count/s per mm of line).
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
        measured_delayeds = None
        if kind_of(path) is Kind.SCAN:
            if model or subtracted_randoms or bins != "auto" or not tof or any(v is not None for v in binning.values()):
                raise InputError("is a scan whose bins are settled; import the original data to change them")
            scan = read_scan(path)
            scan = (
                replace(scan, frames=schedule.shifted(-scan.metadata.get("InjectionStart", 0.0))) if schedule else scan
            )
        else:
            source = read_acquisition(path, model, schedule, binning, tof)
            if schedule and kind_of(path) not in LIST_MODE:
                source = replace(source, study=replace(source.study, frames=schedule))
            scan, measured_delayeds = _from_acquisition(source, model, subtracted_randoms), source.delayeds
            if norm is None:
                scan = _with_geometric_factors(scan, source, bins)
        if calibration is not None and scan.calibration is not None:
            raise InputError("is calibrated already; drop --calibration")
        if nuclide is not None:
            scan = replace(scan, nuclide=find_nuclide(nuclide))
        given: dict[str, Any] = {"psf_fwhm_mm": psf_fwhm_mm, "centre_ras_mm": centre_ras_mm, "calibration": calibration}
        given["patient_position"] = patient_position and patient_position.upper()
        scan = _with_injection(scan, injection_time, dose_mbq, weight_kg)
        scan = replace(scan, **{name: value for name, value in given.items() if value is not None})
        if dead_time is not None:
            _refuse_twice(scan, "dead time")
            scan = replace(scan, live_fraction=1 / np.maximum(np.asarray(dead_time, float), 1e-9))
        if norm is not None:
            scan = _with_norm(scan, norm)
        if attenuation is not None:
            scan = _with_survival(scan, attenuation)
        if mu_map is not None or ct is not None:
            scan = _with_mu_map(scan, mu_map if ct is None else ct, mu_unit, kvp, is_ct=ct is not None)
        if delayeds is not None:
            with about(delayeds):
                measured_delayeds = _as_counts(_per_frame(scan, delayeds, repeat=False))
        if background is not None:
            if delayeds is not None:
                raise InputError("--background holds the randoms already; drop it or --delayeds")
            scan = _with_background(scan, _per_frame(scan, background), ("randoms", "scatter"))
        elif measured_delayeds is not None and subtracted_randoms is None:
            scan = _with_background(
                scan, randoms_from_delayeds(measured_delayeds, scan.layout, scan.factors), ("randoms",)
            )
        return scan


def _as_counts(sinograms: Sinograms) -> Counts:
    counts = sinograms.as_counts() if isinstance(sinograms, StoredSinograms) else Counts.of(sinograms)
    counts.totals  # noqa: B018  (reads every frame now, while errors can name the file)
    return counts


def _from_acquisition(source: Acquisition, model: ScannerModel | None, subtracted_randoms: PathLike | None) -> Scan:
    study, sinograms, background = source.study, source.sinograms, None
    corrections = [name for word, name in _PRECORRECTIONS.items() if any(word in each for each in study.precorrected)]
    if any("decay" in each for each in study.precorrected):
        raise InputError("was decay-corrected, and would be corrected twice; give the uncorrected counts")
    if study.precorrected:
        warn(f"the data were already corrected ({', '.join(study.precorrected)}), so their noise is not Poisson")
    if subtracted_randoms is not None:
        randoms = read_matching(subtracted_randoms, study.layout)
        with about(subtracted_randoms):
            if len(randoms) != len(sinograms):
                raise InputError(f"has {len(randoms)} frames and the data {len(sinograms)}; give one per frame")
        sinograms, background = shifted_poisson(sinograms, randoms)
        corrections.append("randoms")
    model, injection_s = model or known_model(study.layout.scanner.name), study.injection_s or 0.0
    is_usual = model and (model.scanner.n_rings, model.layout.n_bins) == (
        study.layout.scanner.n_rings,
        study.layout.n_bins,
    )
    scan = Scan(
        counts=_as_counts(sinograms),
        layout=study.layout,
        frames=study.frames and study.frames.shifted(-injection_s),
        background=background,
        nuclide=study.nuclide,
        patient_position=study.patient_position,
        corrections=tuple(dict.fromkeys(corrections)),
        notes=study.notes,
        metadata=study.facts | ({} if study.injection_s is None else {"InjectionStart": injection_s}),
    )
    return replace(scan, grid=model.grid) if model and is_usual else scan


def _with_geometric_factors(scan: Scan, source: Acquisition, bins: str) -> Scan:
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


def _refuse_twice(scan: Scan, correction: str) -> None:
    if scan.applied_corrections[correction]:
        raise InputError(
            f"holds the {correction} correction already, which must not be applied twice; drop that option"
        )


def _times(scan: Scan, factors: np.ndarray, correction: str) -> Scan:
    product = factors if scan.factors is None else scan.factors * factors
    return replace(scan, factors=product.astype(np.float32), corrections=(*scan.corrections, correction))


def _one_sinogram(scan: Scan, path: PathLike) -> np.ndarray:
    sinograms = read_matching(path, scan.layout)
    if sinograms.shape != (1, *scan.layout.shape[-3:]):
        raise InputError(f"has shape {sinograms.shape}; give one sinogram, without TOF bins, for all frames")
    values = sinograms[0]
    values[np.isposinf(values)] = 0
    check_sinogram(values, "the sinogram")
    return values


def _with_norm(scan: Scan, path: PathLike) -> Scan:
    _refuse_twice(scan, "normalisation")
    if scan.factors is not None:
        raise InputError(
            "holds the number of crystal pairs per bin, as a norm does; import the original data with --norm"
        )
    with about(path):
        values = _one_sinogram(scan, path)
        # STIR writes an enormous factor for a dead bin.
        alive = (values > 0) & (values < 1e6 * np.percentile(values[values > 0], 10)) if values.any() else values > 0
        if not alive.any():
            raise InputError("is 0 everywhere; give the factors that correct the data")
        return _times(scan, alive / np.where(alive, values, 1), "normalisation")


def _with_survival(scan: Scan, path: PathLike) -> Scan:
    _refuse_twice(scan, "attenuation")
    with about(path):
        values = _one_sinogram(scan, path)
        if values.max() > 1.1:
            raise InputError(
                f"reaches {values.max():.3g}, so it holds correction factors; give their reciprocals, "
                "the survival probabilities"
            )
        return _times(scan, values, "attenuation")


def _with_mu_map(scan: Scan, source: Any, unit: str | None, kvp: float | None, *, is_ct: bool) -> Scan:
    _refuse_twice(scan, "attenuation")
    with about("the μ-map" if isinstance(source, Volume) else source):
        is_dicom = not isinstance(source, Volume) and kind_of(source) is Kind.DICOM
        volume, stated_kvp = (
            read_series(source) if is_dicom else (source if isinstance(source, Volume) else load_volume(source), None)
        )
        if is_ct:
            volume = mu_map_from_ct(volume, kvp or stated_kvp or 120.0)
            notes = ["the CT's tube voltage is not stated: 120 kVp is assumed"] * (not (kvp or stated_kvp))
        else:
            volume, notes = with_unit(volume, unit)
        if volume.grid is None and scan.patient_position is None:
            raise InputError("cannot be placed in the scanner, since the patient position is unknown; give --position")
        placed = in_scanner(volume, scan.layout, scan.to_ras)
        scan = replace(scan, mu_map=placed, notes=(*scan.notes, *notes))
        return _times(scan, attenuation_factors(placed, scan.layout), "attenuation")


def _per_frame(scan: Scan, path: PathLike, *, repeat: bool = True) -> Sinograms:
    sinograms = read_matching(path, scan.layout)
    with about(path):
        if len(sinograms) not in (1 if repeat else scan.n_frames, scan.n_frames):
            raise InputError(f"has {len(sinograms)} frames and the data {scan.n_frames}; give one per frame")
        if not repeat:
            return sinograms
        for t, frame in enumerate(sinograms, 1):
            check_sinogram(frame, f"frame {t}")
    if len(sinograms) < scan.n_frames and scan.frames and np.ptp(scan.frames.duration_s) > 0:
        warn(f"{path} is one sinogram, used as the expected counts of every frame although their durations differ")
    return Sinograms((scan.n_frames, *sinograms.shape[1:]), lambda t: sinograms[t % len(sinograms)])


def _with_background(scan: Scan, background: Sinograms, corrections: tuple[str, ...]) -> Scan:
    if scan.background is not None:
        raise InputError("has a background already, which must not be added twice; drop that option")
    return replace(scan, background=background, corrections=(*scan.corrections, *corrections))
