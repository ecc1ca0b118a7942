"""Adding norms, survival probabilities and backgrounds from files to a scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from petrecon.corrections.directions import follows
from petrecon.data import Scan, Sinograms
from petrecon.data.sinograms import check_sinogram
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel, SinogramLayout
from petrecon.geometry.reducing import reduced
from petrecon.io.detect import format_of
from petrecon.io.formats.raw_data import HeaderFacts
from petrecon.io.importing.comparing import compare_counts, compare_study
from petrecon.io.importing.sources import read_matching


def refuse_twice(scan: Scan, correction: str) -> None:
    if scan.applied_corrections[correction]:
        raise InputError(
            f"holds the {correction} correction already, which must not be applied twice; drop that option"
        )


def with_factors(scan: Scan, factors: np.ndarray, correction: str) -> Scan:
    product = factors if scan.factors is None else scan.factors * factors
    return replace(scan, factors=product.astype(np.float32), corrections=(*scan.corrections, correction))


def _one_sinogram(scan: Scan, path: PathLike, *, is_of_patient: bool) -> tuple[np.ndarray, HeaderFacts]:
    """With its facts, whose layout may be finer than the scan's."""
    found = read_matching(path, scan.layout, may_be_finer=True)
    layout = found.header_facts.layout
    if is_of_patient:
        compare_study(scan, found.header_facts, path)
    if len(found.sinograms) != 1:
        raise InputError(f"has {len(found.sinograms)} frames; give one sinogram for all of them")
    by_tof_bin = found.sinograms[0].reshape(-1, *layout.shape[-3:])
    values = by_tof_bin[len(by_tof_bin) // 2].copy()
    if not all(np.allclose(each, values, rtol=1e-3, equal_nan=True) for each in by_tof_bin):
        raise InputError("differs between its TOF bins, which is not modelled; give one sinogram without TOF bins")
    values[np.isposinf(values)] = 0
    check_sinogram(values, "the sinogram")
    return values, found.header_facts


def _in_layout(scan: Scan, values: np.ndarray, layout: SinogramLayout, *, adds: bool) -> np.ndarray:
    is_same = (layout.segments, layout.n_views) == (scan.layout.segments, scan.layout.n_views)
    return values if is_same else reduced(values, layout, scan.layout, adds=adds)


def with_dead_time_factors(scan: Scan, factors: Sequence[float]) -> Scan:
    """A gated scan has a live fraction already: its gate's share of the time."""
    refuse_twice(scan, "dead time")
    checked = replace(scan, live_fraction=1 / np.maximum(np.asarray(factors, float), 1e-9))
    if scan.live_fraction is None:
        return checked
    facts = scan.metadata | {"DeadTimeCorrected": True}
    return replace(scan, live_fraction=scan.live_fraction * checked.live_fraction, metadata=facts)


def with_dead_time(scan: Scan, path: PathLike, singles: np.ndarray) -> Scan:
    """From the singles, (frame, bucket), if the norm is one in components that tells how."""
    with about(path):
        read_norm = format_of(path).read_norm
        live = read_norm(path, None).live_fractions(singles) if read_norm else None
    if live is None:
        return scan
    note = f"dead time, from the singles, leaves {live.min():.1%} to {live.max():.1%} of the counts"
    return replace(scan, live_fraction=live, notes=(*scan.notes, note))


def with_norm(scan: Scan, path: PathLike, model: ScannerModel | None = None, *, takes_survival: bool = False) -> Scan:
    refuse_twice(scan, "normalisation")
    if scan.factors is not None:
        raise InputError(
            "holds the number of crystal pairs per bin, as a norm does; import the original data with --norm"
        )
    with about(path):
        if read_norm := format_of(path).read_norm:
            norm = read_norm(path, model)
            scan = with_factors(scan, norm.efficiency(scan.layout), "normalisation")
            survival = norm.survival(scan.layout) if takes_survival else None
            return scan if survival is None else replace(with_factors(scan, survival, "attenuation"), survival=survival)
        values, stated = _one_sinogram(scan, path, is_of_patient=False)
        # STIR writes an enormous factor for a dead bin.
        alive = (values > 0) & (values < 1e6 * np.percentile(values[values > 0], 10)) if values.any() else values > 0
        if not alive.any():
            raise InputError("is 0 everywhere; give the factors that correct the data")
        efficiency = _in_layout(scan, alive / np.where(alive, values, 1), stated.layout, adds=True)
        if stated.is_norm_sense_open and not follows(scan, efficiency):
            efficiency = _in_layout(scan, alive * values, stated.layout, adds=True)
        return with_factors(scan, efficiency, "normalisation")


def with_survival(scan: Scan, path: PathLike) -> Scan:
    refuse_twice(scan, "attenuation")
    with about(path):
        values, stated = _one_sinogram(scan, path, is_of_patient=True)
        if values.max() > 1.1:
            raise InputError(
                f"reaches {values.max():.3g}, so it holds correction factors; give their reciprocals, "
                "the survival probabilities"
            )
        values = _in_layout(scan, values, stated.layout, adds=False)
        return replace(with_factors(scan, values, "attenuation"), survival=values)


def read_per_frame(scan: Scan, path: PathLike, *, repeat: bool = True) -> Sinograms:
    """Expected counts, rescaled to the data's durations; or without `repeat`, the counts that each frame measured."""
    found = read_matching(path, scan.layout)
    sinograms = found.sinograms
    with about(path):
        if len(sinograms) not in (1 if repeat else scan.n_frames, scan.n_frames):
            raise InputError(f"has {len(sinograms)} frames and the data {scan.n_frames}; give one per frame")
        gains = compare_counts(scan, found.header_facts, path)
        if gains is None and len(sinograms) < scan.n_frames and scan.frames and np.ptp(scan.frames.duration_s) > 0:
            raise InputError("is one sinogram without a duration, and the data's frames differ; give one per frame")
        gains = np.ones(scan.n_frames) if gains is None else np.where(np.abs(gains - 1) > 0.01, gains, 1)
        differing = np.flatnonzero(gains != 1)
        if len(differing) and scan.frames:
            own_s, t = scan.frames.duration_s[differing[0]], differing[0]
            cause = f"states a duration of {own_s / gains[t]:g} s where frame {t + 1} of the data lasts {own_s:g} s"
            if not repeat:
                raise InputError(f"{cause}; give those of the data's own frames")
            warn(f"{path} {cause}; its counts were rescaled to each frame's duration")
        if not repeat:
            return sinograms
        for t, frame in enumerate(sinograms, 1):
            check_sinogram(frame, f"frame {t}")
    return Sinograms(
        (scan.n_frames, *sinograms.shape[1:]), lambda t: np.float32(gains[t]) * sinograms[t % len(sinograms)]
    )


def with_background(scan: Scan, background: Sinograms, corrections: tuple[str, ...]) -> Scan:
    if scan.background is not None:
        raise InputError("has a background already, which must not be added twice; drop that option")
    return replace(scan, background=background, corrections=(*scan.corrections, *corrections))
