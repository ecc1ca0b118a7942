"""From one file of counts to a scan, with all corrections but the μ-map."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petrecon.corrections.directions import (
    slope_sign_evidence,
    tof_sign_evidence,
    with_slopes_reversed,
    with_tof_reversed,
)
from petrecon.corrections.normalisation import geometric_factors
from petrecon.corrections.randoms import randoms_from_delayeds, shifted_poisson
from petrecon.data import Counts, Nuclide, Scan, Sinograms
from petrecon.data.beds import on_beds
from petrecon.data.instants import Instant
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.data.timeline import SCAN_TIME, Timing, settle
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ScannerModel
from petrecon.geometry.blur import Fwhm
from petrecon.geometry.crystals import pair_counts
from petrecon.geometry.grid import Triple
from petrecon.geometry.models import known_model
from petrecon.io.formats.interfile.sinogram import StoredSinograms
from petrecon.io.formats.raw_data import HeaderFacts, RawData
from petrecon.io.importing.blocks import on_virtual_cylinder
from petrecon.io.importing.comparing import compare_counts, overruled
from petrecon.io.importing.corrections import (
    read_per_frame,
    with_background,
    with_dead_time,
    with_dead_time_factors,
    with_factors,
    with_norm,
    with_survival,
)
from petrecon.io.importing.sources import format_of_counts, read_matching, read_raw_data

_PRECORRECTIONS = {"norm": "normalisation", "atten": "attenuation", "random": "randoms", "scatter": "scatter"}


_CLEAR_EVIDENCE = 5.0  # standard deviations


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `import_scan` that apply to each file."""

    model: ScannerModel | None
    schedule: Frames | None
    binning: dict[str, int | None]
    tof: bool
    bins: str
    norm: PathLike | None
    attenuation: PathLike | None
    background: PathLike | None
    delayeds: PathLike | None
    subtracted_randoms: PathLike | None
    dead_time: Sequence[float] | None
    nuclide: Nuclide | str | None
    calibration: float | None
    psf_fwhm_mm: Fwhm | None
    patient_position: str | None
    centre_ras_mm: Triple | None
    injection_time: float | str | None
    dose_mbq: float | None
    weight_kg: float | None
    gate: str | None
    tof_fwhm_ps: float | None
    has_mu_map: bool


def read_one(path: Any, options: Options) -> Scan:
    with about(path):
        found, measured_delayeds, source = format_of_counts(path), None, None
        if found.read_scan:
            if (
                options.model
                or options.gate
                or options.tof_fwhm_ps
                or options.subtracted_randoms
                or options.bins != "auto"
                or not options.tof
                or any(v is not None for v in options.binning.values())
            ):
                raise InputError("is a scan whose bins are settled; import the original data to change them")
            scan = found.read_scan(path)
            stated_frames = scan.frames and scan.frames.shifted(scan.injection_s)
            if options.schedule and scan.acquisitions:
                raise InputError("is a scan whose times go with its poses; import the original data to change them")
            scan = (
                replace(scan, frames=options.schedule.shifted(-scan.metadata.get("InjectionStart", 0.0)))
                if options.schedule
                else scan
            )
        else:
            source = read_raw_data(
                path, options.model, options.schedule, options.binning, options.tof, options.gate, options.tof_fwhm_ps
            )
            if options.tof_fwhm_ps and source.header_facts.layout.scanner.tof_fwhm_ps != options.tof_fwhm_ps:
                raise InputError("takes its timing resolution from its header or from --scanner; drop --tof-resolution")
            if source.header_facts.needs_norm and options.norm is None:
                raise InputError("states its efficiencies only on the lines that counted; give its norm as --norm")
            stated_frames = None if found.open_events else source.header_facts.frames
            if options.schedule and not found.open_events:
                source = replace(source, header_facts=replace(source.header_facts, frames=options.schedule))
            scan, measured_delayeds = _from_raw_data(source, options.model, options.subtracted_randoms), source.delayeds
            if options.norm is None:
                scan = _with_geometric_factors(scan, source, options.bins)
            if options.psf_fwhm_mm is None and options.bins != "single":
                isotope = find_nuclide(options.nuclide) if options.nuclide else scan.nuclide
                scan = _with_resolution(scan, options.model, isotope, is_measured=options.norm is not None)
        if options.calibration is not None and scan.calibration is not None:
            raise InputError("is calibrated already; drop --calibration")
        overruled(
            scan,
            stated_frames,
            options.schedule,
            find_nuclide(options.nuclide).name if options.nuclide else None,
            options.patient_position and options.patient_position.upper(),
        )
        if options.nuclide is not None:
            scan = replace(scan, nuclide=find_nuclide(options.nuclide))
        given: dict[str, Any] = {
            "psf_fwhm_mm": options.psf_fwhm_mm,
            "centre_ras_mm": options.centre_ras_mm,
            "calibration": options.calibration,
        }
        given["patient_position"] = options.patient_position and options.patient_position.upper()
        scan = _with_injection(scan, source, options)
        scan = replace(scan, **{name: value for name, value in given.items() if value is not None})
        if source:
            scan = _placed_and_calibrated(
                scan,
                source.header_facts,
                options.centre_ras_mm is None,
                options.norm is None and options.bins != "single",
            )
        if options.dead_time is not None:
            scan = with_dead_time_factors(scan, options.dead_time)
        takes_survival = not (options.has_mu_map or options.attenuation)
        if options.norm is not None:
            crystals = source and source.header_facts.crystals
            model = ScannerModel(scan.layout, scan.grid, crystals=crystals) if crystals else options.model
            scan = with_norm(scan, options.norm, model, takes_survival=takes_survival)
            if source and source.singles is not None and scan.live_fraction is None:
                scan = with_dead_time(scan, options.norm, source.singles)
        if options.attenuation is not None:
            scan = with_survival(scan, options.attenuation)
        elif source and source.survival is not None and takes_survival:
            scan = replace(with_factors(scan, source.survival, "attenuation"), survival=source.survival)
        if source and source.stored_planes is not None:
            factors = np.ones(scan.layout.shape[-3:], np.float32) if scan.factors is None else scan.factors
            scan = replace(scan, factors=factors * source.stored_planes[:, None, None])
        if options.delayeds is not None:
            with about(options.delayeds):
                measured_delayeds = _as_counts(read_per_frame(scan, options.delayeds, repeat=False))
        if options.background is not None:
            if options.delayeds is not None:
                raise InputError("--background holds the randoms already; drop it or --delayeds")
            scan = with_background(scan, read_per_frame(scan, options.background), ("randoms", "scatter"))
        elif source and source.background is not None and options.delayeds is None:
            scan = with_background(scan, source.background, source.background_holds)
        elif measured_delayeds is not None and options.subtracted_randoms is None:
            scan = with_background(
                scan, randoms_from_delayeds(measured_delayeds, scan.layout, scan.factors), ("randoms",)
            )
        return _as_acquired(scan, source) if source else scan


def _as_acquired(scan: Scan, source: RawData) -> Scan:
    """With its gate's share of the time, the bed's moves, and its lines and TOF bins where they really lie."""
    if source.header_facts.crystals and not scan.layout.scanner.is_virtual:
        scan = on_virtual_cylinder(scan, source.header_facts.crystals)
    if source.header_facts.is_segment_sign_open and slope_sign_evidence(scan) < -_CLEAR_EVIDENCE:
        scan = with_slopes_reversed(scan)
    if source.time_shares is not None:
        live = source.time_shares * (1 if scan.live_fraction is None else scan.live_fraction)
        scan = replace(
            scan, live_fraction=live, metadata=scan.metadata | {"DeadTimeCorrected": scan.live_fraction is not None}
        )
    if source.header_facts.is_tof_sign_open and scan.layout.is_tof and scan.counts.totals.any():
        evidence = tof_sign_evidence(scan)
        if evidence < -_CLEAR_EVIDENCE:
            warn("the counts show that the TOF bins run the other way than in STIR, so they were reversed")
            scan = with_tof_reversed(scan)
        elif evidence < _CLEAR_EVIDENCE:
            warn("the counts do not show which way the TOF bins run; STIR's order is taken, so check it off the centre")
    return scan if source.bed_mm is None else on_beds(scan, source.bed_mm)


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
    model = model or known_model(stated.layout.scanner.name)
    is_usual = model and (model.scanner.n_rings, model.layout.n_bins) == (
        stated.layout.scanner.n_rings,
        stated.layout.n_bins,
    )
    scan = Scan(
        counts=_as_counts(sinograms),
        layout=stated.layout,
        frames=stated.frames,
        live_fraction=source.live_fraction,
        background=background,
        nuclide=stated.nuclide,
        patient_position=stated.patient_position,
        corrections=tuple(dict.fromkeys(corrections)),
        notes=stated.notes,
        metadata=stated.facts
        | ({"TimeZero": stated.started.clock, SCAN_TIME: str(stated.started)} if stated.started else {})
        | ({"BedPosition": list(stated.bed_mm)} if stated.bed_mm else {}),
    )
    if subtracted_randoms is not None:
        with about(subtracted_randoms):
            compare_counts(scan, subtracted.header_facts, subtracted_randoms)
    grid = model.grid if model and is_usual else stated.grid
    return replace(scan, grid=grid) if grid else scan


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


def _with_resolution(scan: Scan, model: ScannerModel | None, isotope: Nuclide | None, *, is_measured: bool) -> Scan:
    """A known scanner's own. Bins that are single lines, where a scanner adds several, are simulated and sharp."""
    own = scan.layout.scanner
    model = model or known_model(own.name)
    if own.is_virtual and not (model and model.crystals and model.crystals.resolution_fwhm_mm):
        return scan
    if model is None or model.scanner.n_detectors != own.n_detectors:
        return scan
    if not (is_measured or scan.factors is not None or scan.corrections) and np.ptp(pair_counts(scan.layout)):
        return scan
    fwhm_mm = round(model.scanner.blur_fwhm_mm, 2)
    note = f"the resolution is taken as the scanner's, {fwhm_mm:g} mm"
    if isotope and isotope.resolution_mm(fwhm_mm) > fwhm_mm:
        fwhm_mm = isotope.resolution_mm(fwhm_mm)
        note += f", which the range of the positrons of {isotope.name} widens to {fwhm_mm:g} mm"
    return replace(scan, psf_fwhm_mm=fwhm_mm, notes=(*scan.notes, f"{note} (--psf)"))


def _with_injection(scan: Scan, source: RawData | None, options: Options) -> Scan:
    """On the injection's clock, with the dose and weight of the options. A scan file has been settled before."""
    facts, frames, notes = dict(scan.metadata), scan.frames and scan.frames.shifted(scan.injection_s), scan.notes
    if source or options.injection_time is not None:
        timing = Timing(
            start_s=frames.start_s if frames else np.zeros(1),
            duration_s=frames.duration_s if frames else np.zeros(1),
            zero=Instant.parse(facts.get(SCAN_TIME)) or Instant.parse(facts.get("TimeZero")),
            injection=source.header_facts.injection if source else facts.get("InjectionStart"),
            nuclide=scan.nuclide,
            is_settled=source is None,
        )
        line = settle(timing, options.injection_time, scan.counts.totals / frames.duration_s if frames else None)
        facts |= {"InjectionStart": round(line.origin_s, 6)} if line.is_known else {}
        if "InjectedRadioactivity" in facts:
            facts["InjectedRadioactivity"] *= line.dose_factor
        frames, notes = frames and frames.shifted(-round(line.origin_s, 6)), (*notes, *line.notes)
    else:
        frames = scan.frames
    facts |= (
        {"InjectedRadioactivity": options.dose_mbq, "InjectedRadioactivityUnits": "MBq"} if options.dose_mbq else {}
    )
    facts |= {"BodyWeight": options.weight_kg} if options.weight_kg else {}
    return replace(scan, frames=frames, metadata=facts, notes=notes)
