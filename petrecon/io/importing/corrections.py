"""Adding norms, attenuation and backgrounds from files to a scan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.corrections.attenuation import (
    attenuation_factors,
    in_scanner,
    mu_map_from_ct,
    summed_in_scanner,
    with_unit,
)
from petrecon.data import Scan, Sinograms, Volume
from petrecon.data.sinograms import check_sinogram
from petrecon.errors import InputError, about, warn
from petrecon.io.detect import format_of
from petrecon.io.images import load_image, load_volume
from petrecon.io.importing.comparing import compare_bed, compare_counts, compare_study
from petrecon.io.importing.sources import read_matching


def refuse_twice(scan: Scan, correction: str) -> None:
    if scan.applied_corrections[correction]:
        raise InputError(
            f"holds the {correction} correction already, which must not be applied twice; drop that option"
        )


def _times(scan: Scan, factors: np.ndarray, correction: str) -> Scan:
    product = factors if scan.factors is None else scan.factors * factors
    return replace(scan, factors=product.astype(np.float32), corrections=(*scan.corrections, correction))


def _one_sinogram(scan: Scan, path: PathLike, *, is_of_patient: bool) -> np.ndarray:
    found = read_matching(path, scan.layout)
    if is_of_patient:
        compare_study(scan, found.header_facts, path)
    if len(found.sinograms) != 1:
        raise InputError(f"has {len(found.sinograms)} frames; give one sinogram for all of them")
    by_tof_bin = found.sinograms[0].reshape(-1, *scan.layout.shape[-3:])
    values = by_tof_bin[len(by_tof_bin) // 2].copy()
    if not all(np.allclose(each, values, rtol=1e-3, equal_nan=True) for each in by_tof_bin):
        raise InputError("differs between its TOF bins, which is not modelled; give one sinogram without TOF bins")
    values[np.isposinf(values)] = 0
    check_sinogram(values, "the sinogram")
    return values


def with_norm(scan: Scan, path: PathLike) -> Scan:
    refuse_twice(scan, "normalisation")
    if scan.factors is not None:
        raise InputError(
            "holds the number of crystal pairs per bin, as a norm does; import the original data with --norm"
        )
    with about(path):
        values = _one_sinogram(scan, path, is_of_patient=False)
        # STIR writes an enormous factor for a dead bin.
        alive = (values > 0) & (values < 1e6 * np.percentile(values[values > 0], 10)) if values.any() else values > 0
        if not alive.any():
            raise InputError("is 0 everywhere; give the factors that correct the data")
        return _times(scan, alive / np.where(alive, values, 1), "normalisation")


def with_survival(scan: Scan, path: PathLike) -> Scan:
    refuse_twice(scan, "attenuation")
    with about(path):
        values = _one_sinogram(scan, path, is_of_patient=True)
        if values.max() > 1.1:
            raise InputError(
                f"reaches {values.max():.3g}, so it holds correction factors; give their reciprocals, "
                "the survival probabilities"
            )
        return replace(_times(scan, values, "attenuation"), survival=values)


def _read_mu_map(scan: Scan, source: Any, unit: str | None, kvp: float | None, is_ct: bool) -> tuple[Volume, list[str]]:
    volume, stated_kvp = source, None
    if not isinstance(source, Volume):
        read_volume = format_of(source).read_volume
        volume, stated_kvp = read_volume(source) if read_volume else (load_volume(source), None)
        if volume.grid:
            compare_bed(scan, load_image(source).metadata.get("BedPosition"), source)
    if volume.grid is None and scan.patient_position is None:
        raise InputError("cannot be placed in the scanner, since the patient position is unknown; give --position")
    if not is_ct:
        return with_unit(volume, unit)
    notes = ["the CT's tube voltage is not stated: 120 kVp is assumed"] * (not (kvp or stated_kvp))
    return mu_map_from_ct(volume, kvp or stated_kvp or 120.0), notes


def with_mu_map(scan: Scan, sources: Sequence[Any], unit: str | None, kvp: float | None, *, is_ct: bool) -> Scan:
    """Several maps, such as the patient's and the bed's, are added up."""
    refuse_twice(scan, "attenuation")
    names = ["the μ-map" if isinstance(each, Volume) else str(each) for each in sources]
    if len({Path(each).resolve() for each in sources if not isinstance(each, Volume)}) < sum(
        not isinstance(each, Volume) for each in sources
    ):
        raise InputError("one μ-map is given twice, and would be added to itself; give it once")
    volumes, notes = [], list(scan.notes)
    for name, source in zip(names, sources):
        with about(name):
            volume, own_notes = _read_mu_map(scan, source, unit, kvp, is_ct)
            volumes.append(in_scanner(volume, scan.layout, scan.to_ras, is_whole=len(sources) == 1))
            notes += own_notes
    with about(", ".join(names)):
        placed = summed_in_scanner(volumes, scan.layout, scan.to_ras)
        scan = replace(scan, mu_map=placed, notes=tuple(dict.fromkeys(notes)))
        return _times(scan, attenuation_factors(placed, scan.layout), "attenuation")


def read_per_frame(scan: Scan, path: PathLike, *, repeat: bool = True) -> Sinograms:
    found = read_matching(path, scan.layout)
    sinograms = found.sinograms
    with about(path):
        if len(sinograms) not in (1 if repeat else scan.n_frames, scan.n_frames):
            raise InputError(f"has {len(sinograms)} frames and the data {scan.n_frames}; give one per frame")
        compare_counts(scan, found.header_facts, path)
        if not repeat:
            return sinograms
        for t, frame in enumerate(sinograms, 1):
            check_sinogram(frame, f"frame {t}")
    if len(sinograms) < scan.n_frames and scan.frames and np.ptp(scan.frames.duration_s) > 0:
        warn(f"{path} is one sinogram, used as the expected counts of every frame although their durations differ")
    return Sinograms((scan.n_frames, *sinograms.shape[1:]), lambda t: sinograms[t % len(sinograms)])


def with_background(scan: Scan, background: Sinograms, corrections: tuple[str, ...]) -> Scan:
    if scan.background is not None:
        raise InputError("has a background already, which must not be added twice; drop that option")
    return replace(scan, background=background, corrections=(*scan.corrections, *corrections))
