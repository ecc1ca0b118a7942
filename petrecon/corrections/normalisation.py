"""How many counts a bin gives for the same activity."""

import numpy as np

from petrecon.corrections.attenuation import WATER_PER_MM
from petrecon.data import Counts
from petrecon.errors import InputError, require_positive, unknown
from petrecon.geometry import SinogramLayout, crystals

_EFFICIENCY_ITERATIONS = 12
_COUNTS_TO_DECIDE = 1e6
_SURE = 0.25  # standard error of the share of the ring-pair pattern that the data show


def geometric_factors(counts: Counts, layout: SinogramLayout, bins: str = "auto") -> tuple[np.ndarray | None, str]:
    """The factors to use when there is no norm, and a sentence that says what was assumed.

    Measured bins are sums over crystal pairs, with gaps; STIR's simulated ones are one line each.
    """
    if bins not in ("auto", "summed", "single"):
        raise unknown("kind of bins", bins, ["auto", "summed", "single"])
    total = np.zeros(layout.shape[-3:], np.float32)
    for frame in np.argsort(-counts.totals):
        total += counts.sparse(frame).dense(total.shape)
        if total.sum(dtype=float) > _COUNTS_TO_DECIDE:
            break
    pairs = crystals.pair_counts(layout)
    if total[pairs == 0].sum(dtype=float) > 1e-3 * total.sum(dtype=float):
        pairs = crystals.pair_counts(layout, gaps=False)
    reason = "as asked, or as list mode implies"
    if bins == "auto":
        bins, reason = _guess(total, pairs, layout, counts.are_whole)
    if bins == "single":
        return None, f"no norm: each bin is taken as one line, not a sum over ring pairs ({reason}; see --bins)"
    gaps = ", with gaps" if not pairs.all() else ""
    return pairs, f"no norm: each bin is taken as the sum over its ring pairs and views{gaps} ({reason}; see --bins)"


def _guess(total: np.ndarray, pairs: np.ndarray, layout: SinogramLayout, whole: bool) -> tuple[str, str]:
    """Sums alternate from plane to plane with the number of ring pairs; activity does not."""
    if not pairs.all() and total.sum() > 100:
        return "summed", "the gaps hold no counts"
    if np.ptp(pairs) == 0:
        return "single", "all bins hold as many pairs, so only the scale depends on it"
    per_plane, expected = total.sum(axis=(1, 2), dtype=float), np.log(np.maximum(pairs.mean(axis=(1, 2)), 1e-9))
    stencil = np.array([1, -4, 6, -4, 1])
    usable = (
        np.convolve(np.diff(layout.plane_segment, prepend=0) != 0, [1, 1, 1, 1, 0], "valid") == 0
        if layout.n_planes >= 5
        else np.zeros(0, bool)
    )
    if usable.any() and per_plane.any():
        floored = per_plane + 1e-3 * per_plane.max()
        seen, pattern = (np.convolve(each, stencil, "valid")[usable] for each in (np.log(floored), expected))
        weights = (
            1 / np.convolve(1 / (floored if whole else floored * 1e6 / floored.max()), stencil**2, "valid")[usable]
        )
        # Real changes along the axis add to the noise: allow for 2 % from plane to plane.
        weights = 1 / (1 / weights + float(stencil @ stencil) * 0.02**2)
        information = float(weights @ pattern**2)
        if information > 4 / _SURE**2:
            share = float(weights @ (pattern * seen)) / information
            return (
                ("summed", "the planes' totals follow the ring pairs")
                if share > 0.5
                else ("single", "the planes' totals do not follow the ring pairs")
            )
    return ("summed", "the data are whole counts") if whole else ("single", "the data are not whole counts")


def cylinder_sinogram(
    layout: SinogramLayout, radius_mm: float, centre_mm: tuple[float, float] = (0.0, 0.0)
) -> np.ndarray:
    """(plane, view, bin): the attenuated line integrals of a long cylinder of water, centred at scanner (x, y)."""
    require_positive(radius_mm=radius_mm)
    angles, radial = layout.view_angles_rad[:, None], layout.radial_mm()
    distance = radial - centre_mm[0] * np.cos(angles) - centre_mm[1] * np.sin(angles)
    slope = layout.segment_rise_mm[layout.plane_segment, None, None] / (
        2 * np.sqrt(layout.scanner.line_radius_mm**2 - radial**2)
    )
    length = (
        2
        * np.sqrt(np.maximum(radius_mm**2 - distance**2, 0)).astype(np.float32)
        * np.sqrt(1 + slope**2).astype(np.float32)
    )
    return length * np.exp(-WATER_PER_MM * length) * (np.abs(distance) < 0.85 * radius_mm)


def crystal_efficiencies(counts: np.ndarray, expected: np.ndarray, layout: SinogramLayout) -> np.ndarray:
    """(ring, crystal) efficiencies from a uniform scan, by maximum likelihood. Their mean is 1; gaps are 0.

    `counts` is (plane, view, bin), net of randoms. `expected` is what one pair of perfect crystals would count, up
    to a scale, such as `cylinder_sinogram`; bins where it is 0 are not used.
    """
    if counts.shape != layout.shape[-3:] or expected.shape != counts.shape:
        raise InputError(
            f"the sinograms have shapes {counts.shape} and {expected.shape}; give two of {layout.shape[-3:]}"
        )
    real = crystals.real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm))
    counts, efficiencies = counts * (expected > 0), real.astype(float)
    if counts.sum(dtype=float) < 100 * real.sum():
        raise InputError(
            f"the uniform scan has under 100 counts per crystal; scan at least {100 * real.sum():,} counts"
        )
    for _ in range(_EFFICIENCY_ITERATIONS):
        pairs = crystals.pair_sums(layout, efficiencies)
        scaled = expected * np.float32(counts.sum(dtype=float) / (expected * pairs).sum(dtype=float))
        measured = crystals.fan_sums(layout, counts / np.where(pairs > 0, pairs, np.inf), efficiencies)
        # Both crystals of a pair move at once, so a full step would overshoot.
        efficiencies *= (
            np.maximum(measured, 0) / np.maximum(crystals.fan_sums(layout, scaled, efficiencies), 1e-30)
        ) ** 0.7
        efficiencies /= efficiencies[real].mean()
    return efficiencies


def bin_efficiencies(efficiencies: np.ndarray, layout: SinogramLayout) -> np.ndarray:
    """(plane, view, bin) from (ring, crystal) efficiencies. Its reciprocal is the norm."""
    return crystals.pair_sums(layout, efficiencies)
